"""The run that is under way: its figures, its kept samples, and what to warn of."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rigwatch._experience import (
    START_S,
    Experience,
    better_fit,
    sharpness_lag,
    sharpness_of,
    start_of,
)
from rigwatch.ingest.feed import Batch
from rigwatch.journal._run_files import RunFile
from rigwatch.journal._runs import STARTING, Load, Run
from rigwatch.journal.protection import LONGEST_TICK_S, PROTECTED
from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.pipeline.stream import Step
from rigwatch.recordings.formats._run_file import RunHeader
from rigwatch.samples import Floats

if TYPE_CHECKING:
    from rigwatch.serve._run_keeper import RunLog, RunPlan

_SHORTEST_S = 1.0  # anything shorter is a stray message, unless it stopped the rig
_SAVE_EVERY_S = 10.0  # sooner shows a long run's figures sooner, and wears the disk more
_MOST_LOADS, _MOST_NAMED = 64, 3
_WAKING = ("warming-up", "stale", "unsettled")
_CUT = "Only its start is kept. Check the disk, or raise runs.keep_mb in the config."


class OpenRun:
    def __init__(
        self,
        monitor: FeedMonitor,
        plan: "RunPlan",
        log: "RunLog",
        name: str,
        is_shadow: bool,
        first_s: float,
        moment: Now,
    ) -> None:
        self._pipeline = pipeline = monitor.pipeline
        self._plan, self._log = plan, log
        self.run = Run(
            number=0,  # until it is long enough to be listed
            stream=pipeline.stream,
            name=name,
            setup=plan.setup,
            started_at=moment.epoch_s,
            updated_at=moment.epoch_s,
            can_stop=monitor.can_stop,
            is_shadow=is_shadow,
        )
        self.warnings: dict[str, str] = {}  # by name
        self.last_s = self._first_s = first_s  # of the rows that are not gated off
        self._batches: list[Batch] = []
        self._start: list[Floats] | None = [] if len(plan.experiences) > 1 else None
        self._lows, self._highs = (np.full(len(pipeline.channels), np.nan) for _ in range(2))
        self._sharpness, self._tail = np.zeros_like(self._lows), np.empty((0, len(self._lows)))
        self._file: RunFile | None = None
        self._ticked_s, self._silent_s = moment.steady_s, 0.0
        self._saved: tuple[object, ...] = ()
        self._save_due_s = self._kept_until_s = -math.inf

    def add_samples(self, batches: Sequence[Batch]) -> None:
        self._batches += batches

    def add_steps(self, steps: Sequence[Step], rows: slice = slice(None)) -> None:
        self.last_s, scores = steps[-1].segment.times[rows].item(-1), self.run.scores
        for name in steps[0].verdicts:
            own = np.concatenate([step.verdicts[name].scores.score for step in steps])[rows]
            if (peak := min(float(np.fmax.reduce(own)), 1e30)) > scores.get(name, -math.inf):
                scores[name] = peak

    def count_time(self, moment: Now, state: str | None) -> None:
        """None is a silence, which counts only if the run goes on after it."""
        step_s, self._ticked_s = moment.steady_s - self._ticked_s, moment.steady_s
        seconds = self.run.seconds
        if state is None:
            self._silent_s += step_s
            return
        if step_s > LONGEST_TICK_S:
            self._silent_s, step_s = self._silent_s + step_s, 0.0
        for own, own_s in (("stale", self._silent_s), (state, step_s)):
            own = STARTING if own in _WAKING and PROTECTED not in seconds else own
            if own_s:
                seconds[own] = seconds.get(own, 0.0) + own_s
        self._silent_s = 0.0

    def update(self, moment: Now) -> None:
        run = self.run
        run.length_s = max(self.last_s - self._first_s, 0.0) + 1 / self._pipeline.rate_hz
        if not run.number:
            if run.length_s < _SHORTEST_S and not run.stops:
                return
            self._list()
        if self._batches:
            self._take_samples()
        news = (len(run.stops), run.name, run.ended_by, *self.warnings)
        if news != self._saved or moment.steady_s > self._save_due_s:
            self._saved, self._save_due_s = news, moment.steady_s + _SAVE_EVERY_S
            self._save(moment)

    def _list(self) -> None:
        run, plan, log = self.run, self._plan, self._log
        run.number = log.journal.new_run_number()
        if plan.keep_mb:
            channels = tuple((channel.name, channel.unit) for channel in self._pipeline.inputs)
            header = RunHeader(channels=channels, feed=dict(plan.found_keys))
            self._file = log.files.begin(
                run.stream, run.number, run.started_at, header, plan.keep_mb
            )
            run.file = self._file.path.name

    def _take_samples(self) -> None:
        batches, self._batches = self._batches, []
        times = np.concatenate([batch.times for batch in batches])
        values = np.concatenate([batch.values for batch in batches])
        # Not the first sample of the next run's clock, nor one that came late or twice
        earlier_s = np.maximum.accumulate(
            np.append(self._kept_until_s, times.clip(max=self.last_s))
        )
        is_own = (times > earlier_s[:-1]) & (times <= self.last_s + START_S)
        self._kept_until_s = earlier_s.item(-1)
        if not is_own.any():
            return
        times, values = times[is_own], values[is_own]
        self._lows = np.fmin(self._lows, np.fmin.reduce(values))
        self._highs = np.fmax(self._highs, np.fmax.reduce(values))
        if self._file:
            self._log.files.extend(self._file, times, values)
        if self._start is not None:
            self._start.append(values[times < self._first_s + START_S])
            if self.run.length_s >= START_S:
                self._compare_start(np.concatenate(self._start))
        experience = self._plan.experiences.get(self._plan.setup)
        if experience and experience.drives:
            self._compare_drives(experience, values)

    def _compare_drives(self, experience: Experience, values: Floats) -> None:
        lag, rows = (
            sharpness_lag(self._pipeline.input_rate_hz),
            np.concatenate([self._tail, values]),
        )
        self._sharpness = np.maximum(self._sharpness, sharpness_of(rows, lag))
        self._tail = rows[-2 * lag :]
        sharpness = dict(zip(self._pipeline.channels, self._sharpness.tolist(), strict=True))
        if beyond := [*experience.exceeded(self._ranges(), sharpness)]:
            self.warnings["beyond-experience"] = (
                f"This run goes beyond all that was learnt: {'; '.join(beyond[:_MOST_NAMED])}. A "
                "false stop is more likely. If the run is sound, mark it good and learn it."
            )

    def _compare_start(self, first_rows: Floats) -> None:
        self._start, plan = None, self._plan
        start = start_of(self._pipeline.channels, first_rows)
        if other := better_fit(start, plan.setup, plan.experiences):
            self.warnings["other-setup-fits"] = (
                f"This run began more like those of the set-up '{other}' than those of "
                f"'{plan.setup}', which is in use. If the rig was changed, run 'rigwatch use "
                f"{other}' before the next run."
            )

    def _ranges(self) -> dict[str, tuple[float, float]]:
        extremes = zip(self._lows.tolist(), self._highs.tolist(), strict=True)
        ranges = zip(self._pipeline.channels, extremes, strict=True)
        return {name: (low, high) for name, (low, high) in ranges if math.isfinite(high - low)}

    def _save(self, moment: Now) -> None:
        run, pipeline, ranges = self.run, self._pipeline, self._ranges()
        guards = [pipeline.inputs[column] for column in pipeline.guards.signals] or pipeline.inputs
        run.loads = {
            channel.name: Load(low=own[0], high=own[1], unit=channel.unit)
            for channel in guards[:_MOST_LOADS]
            if (own := ranges.get(channel.name)) and channel.kind != "state"
        }
        run.notes = [*self.warnings.values(), *[_CUT] * bool(self._file and self._file.is_cut)]
        run.updated_at = moment.epoch_s
        self._log.journal.keep_run(run)
