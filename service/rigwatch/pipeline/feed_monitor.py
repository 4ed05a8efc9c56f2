"""Scores a live stream, and gathers what the interlock must know of its feed.

The judgements that need only numbers are in safety/sight.py. A finding that lasts becomes an alarm.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rigwatch.alarms.alarm import Action, Alarm, Evidence, Priority, usual_priority
from rigwatch.dsp.masks import any_true
from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.pipeline._run_so_far import RunSoFar
from rigwatch.pipeline.coverage import GuardCoverage
from rigwatch.pipeline.settings import LiveSettings
from rigwatch.pipeline.stream import OnStop, Pipeline, Step
from rigwatch.pipeline.units import UnitCheck
from rigwatch.pipeline.wall_clock import WallClock
from rigwatch.safety.facts import Finding
from rigwatch.safety.rules import REFUSALS
from rigwatch.safety.sight import BLIND_S, Allowances, Drops, Timeliness
from rigwatch.samples import EARLIEST_EPOCH_S, Floats

FAULTS = tuple(name for name, reason in REFUSALS.items() if reason.alarm)
_RATE_STAMPS, _RATE_CHECK_STAMPS = 256, 32
_RATE_TOLERANCE = 0.07  # the aligner follows a clock this far off without losing a sample
_LEAST_GAP_S = 0.1
_WAITING = (
    "The run has ended, and rigwatch waits for the next. If the rig is in fact still running, "
    "check the sender."
)
_MOST_AGE_S = 60.0  # of dated samples, on a stream that stops nothing


class Now(NamedTuple):
    steady_s: float  # a clock that never steps, for every duration
    epoch_s: float


def can_stop(pipeline: Pipeline, settings: LiveSettings) -> bool:
    """Whether anything stops the rig: one of the pipeline's alarms, or a fault of the feed."""
    return pipeline.can_stop or settings.on_stale == "stop"


class FeedMonitor:
    def __init__(
        self, pipeline: Pipeline, settings: LiveSettings, now: Now, quiet_s: float = 0.0
    ) -> None:
        """`quiet_s` is how long a healthy feed may be silent, if it reports on change only."""
        self.pipeline = pipeline
        self.faults: dict[str, Alarm] = {}
        self.ticked_findings: dict[str, Finding] = {}  # those of the last `tick`
        self.can_stop = can_stop(pipeline, settings)
        self.newest_s = -math.inf  # the stamp of the last row that was scored
        allowances = Allowances(
            1 / pipeline.rate_hz,
            self.can_stop,
            settings.stale_after_s,
            settings.permit_timeout_s,
            settings.max_lag_s,
            quiet_s,
        )
        self.timeliness = Timeliness(allowances, now.steady_s)
        self._settings = settings
        usual_age_s = settings.max_lag_s if self.can_stop else _MOST_AGE_S
        self._most_age_s = settings.max_data_age_s or usual_age_s
        self._coverage = GuardCoverage(pipeline, settings.permit_timeout_s)
        # Whether a fault may have begun unseen, and nobody has looked at the rig since.
        self.has_unseen_past = self._coverage.needs_onsets
        self._blind_until_s = now.steady_s + BLIND_S * self.has_unseen_past
        self._set_back_s = 0.0
        columns = pipeline.guards.signals
        self._units = UnitCheck([pipeline.inputs[c] for c in columns], columns, pipeline.rate_hz)
        self._drops = Drops()
        self._reported: dict[str, tuple[Finding, float]] = {}  # each until when
        self._shed_count = self._kept_rows = self._merger_drops = 0
        self._wall_clock = WallClock(now.epoch_s - now.steady_s)
        self._newest_times: Floats | None = None
        self._stamps: list[float] = []
        self._message_rows = (-1, -1)  # of the last two
        self._stamps_unchecked = 0
        self._wrong_rate_hz: float | None = None
        self.earlier_run: RunSoFar | None = None  # to go on with, if the first sample does

    @property
    def lag_s(self) -> float:
        return self.timeliness.shown_lag_s

    @property
    def is_idle(self) -> bool:
        return self._coverage.is_idle

    @property
    def lapse_count(self) -> int:
        """How often a detector that stops the rig has lost sight of it."""
        return self._coverage.lapse_count

    @property
    def sleeping_guards(self) -> dict[str, list[str]]:
        return self._coverage.sleeping_guards

    def is_fresh(self, now: Now) -> bool:
        return self.timeliness.is_fresh(now.steady_s)

    def permits(self, now: Now) -> bool:
        """As far as the feed goes."""
        waivers = self._settings.waivers
        return all(REFUSALS[name].waived_by in waivers for name in self.findings(now))

    def silence_is_a_wait(self, *, is_stopped: bool) -> bool:
        """Whether a silence now would be a wait for the next run, and not a feed that has died."""
        runs, pipeline = self._settings.runs, self.pipeline
        if runs.silence_ends_run is not None or runs.clock_pauses:
            return runs.silence_ends_run is not False
        if not self.can_stop or self._newest_times is None:
            return False
        if is_stopped or self.is_idle or not pipeline.is_armed:
            return True
        return self.newest_s < EARLIEST_EPOCH_S and not pipeline.knows_when_it_runs

    def note_new_name(self, now: Now) -> None:
        """After a silence, a new name shows that the clock had paused, and the link did not lag."""
        if self.timeliness.silence_s(now.steady_s) > self.timeliness.stale_after_s:
            self.pipeline.grid.aligner.begin_new_run()

    def run_so_far(self, now: Now) -> RunSoFar | None:
        if self._newest_times is None or not (levels := self.pipeline.run_levels()):
            return None
        came_s = now.epoch_s - self.timeliness.silence_s(now.steady_s)
        return RunSoFar(self.newest_s, came_s, levels)

    def fault_action(self, name: str) -> Action:
        return "stop" if REFUSALS[name].alarm == "stop" else self._settings.on_stale

    def push(self, times: Floats, values: Floats, message_rows: int, now: Now) -> list[Step]:
        """Score what has arrived. `message_rows` is the length of the last message in it."""
        steps = self.score(times, values, now)
        self.note_scored(times, steps, message_rows, now)
        return steps

    def score(
        self, times: Floats, values: Floats, now: Now, on_stop: OnStop | None = None
    ) -> list[Step]:
        """The part of `push` that a stop must wait for."""
        if len(times) > 1:
            self._check_rate(times)
        if self._wrong_rate_hz is not None:
            return self.pipeline.push_off_grid(times, values)
        if earlier := self.earlier_run:
            self.earlier_run = None
            pause_s = earlier.pause_s(times.item(0), now.epoch_s)
            is_over = self._settings.runs.clock_pauses and pause_s > self.timeliness.stale_after_s
            if pause_s and not is_over:
                self.pipeline.resume_run(earlier.levels, pause_s)
        if not 0 < times.item(0) - self.newest_s < _LEAST_GAP_S:
            self._explain_jump(times, now)
        return self.pipeline.push(times, values, on_stop)

    def note_scored(self, times: Floats, steps: list[Step], message_rows: int, now: Now) -> None:
        """The rest of it."""
        if self._wrong_rate_hz is None:
            self._kept_rows += len(times)
        else:
            self.timeliness.note_arrival(now.steady_s)
        if len(times) == 1:
            self._check_rate(times)
        self._wall_clock.read(*now)
        coverage, timeliness, newest = self._coverage, self.timeliness, None
        lapse_count = coverage.lapse_count
        for step in steps:
            if not len(step.idle):
                continue
            newest = step.segment
            if newest.new_run:
                timeliness.take_baseline()
                self._units.restart()
            coverage.add(step)
            if self._units.is_looking and not any_true(step.idle):
                self._units.push(newest.values)
        if coverage.lapse_count > lapse_count:
            # By our own clock, since a backlog or a long block can bring a second's rows at once.
            self._blind_until_s, self.has_unseen_past = now.steady_s + BLIND_S, True
        if newest:
            aligner = self.pipeline.grid.aligner
            if aligner.set_back_s != self._set_back_s:
                timeliness.note_set_back(aligner.set_back_s - self._set_back_s)
                self._set_back_s = aligner.set_back_s
            if self._message_rows != (message_rows, message_rows):  # a third tells nothing new
                self._message_rows = self._message_rows[1], message_rows
                timeliness.note_message(message_rows / self.pipeline.input_rate_hz)
                aligner.note_message(timeliness.message_s)
            self._note_samples(newest.times, now)

    def note_rebuilt(self) -> None:
        """It has scored the samples that came before it began, so it has missed nothing."""
        self._blind_until_s = -math.inf

    def note_merging(self, heard_s: float, wait_s: float) -> None:
        """Merged rows may come after a wait for a source, or be made of held values alone.

        `heard_s` is when the last real report arrived, on the steady clock.
        """
        self.timeliness.heard_s, self.timeliness.wait_s = heard_s, wait_s

    def note_shed(self, count: int, now: Now) -> None:
        """`count` is of all the messages dropped so far for coming too fast."""
        if count > self._shed_count:
            self._shed_count = count
            self.timeliness.note_shedding(now.steady_s)

    def note_merger_drops(self, count: int) -> None:
        """`count` is of all the reports so far that were news, and yet got into no row."""
        self._merger_drops = count

    def report(self, name: str, finding: Finding, until_s: float) -> None:
        """Take a finding that others have made. It holds until then, on the steady clock."""
        self._reported[name] = finding, until_s

    def findings(self, now: Now) -> dict[str, Finding]:
        found = dict(self.timeliness.findings(now.steady_s))
        if not ("stale" in found and found["stale"].is_lasting):
            found.update(self._findings_in_samples())
        if now.steady_s < self._blind_until_s and not found:
            found["warming-up"] = Finding(False)
        for name, (finding, until_s) in self._reported.items():
            if now.steady_s <= until_s and (REFUSALS[name].is_never_muted or "stale" not in found):
                found[name] = finding
        return found

    def tick(self, now: Now, *, is_stopped: bool = False) -> list[Alarm]:
        """Return the faults that were raised or cleared since the last call."""
        lost = self.pipeline.grid.aligner.lost_samples
        self._drops.note_counts(now.steady_s, self._kept_rows - lost, lost + self._merger_drops)
        self.ticked_findings = self.findings(now)
        if not (self.ticked_findings or self.faults):
            return []
        lasting = {
            name: finding
            for name, finding in self.ticked_findings.items()
            if finding.is_lasting and REFUSALS[name].alarm
        }
        if "stale" in lasting and "stale" not in self.faults:
            self._note_silence()
        transitions = [
            self.faults.pop(name).cleared(now.epoch_s)
            for name in [*self.faults]
            if name not in lasting
        ]
        for name, finding in lasting.items():
            if name not in self.faults:
                self.faults[name] = self._fault(name, finding, now, is_stopped)
                transitions.append(self.faults[name])
        return transitions

    def adopt(self, fault: Alarm) -> None:
        """Go on from what another process had announced."""
        action = self.fault_action(fault.point)
        is_wait = fault.is_wait_for_a_run and action == "alarm"
        self.faults[fault.point] = fault if is_wait else replace(fault, action=action)

    def end_faults(self, now: Now, *, only_stopping: bool = False) -> list[Alarm]:
        """Those that last are raised anew by the next tick."""
        names = [
            n for n, fault in self.faults.items() if fault.action == "stop" or not only_stopping
        ]
        return [self.faults.pop(name).cleared(now.epoch_s) for name in names]

    def _fault(self, name: str, finding: Finding, now: Now, is_stopped: bool) -> Alarm:
        action = self.fault_action(name)
        priority, problem = usual_priority(action), finding.text(name)
        if name == "stale" and action == "alarm":
            priority, problem = self._expected_silence() or (priority, problem)
            if self.silence_is_a_wait(is_stopped=is_stopped):
                action, priority = "notice", "low"
                problem = problem if self._newest_times is None else _WAITING
        evidence = Evidence(finding.channels, {**finding.details, "problem": problem})
        alarm = Alarm.of_service(self.pipeline.stream, name, action, now.epoch_s, evidence)
        return replace(alarm, priority=priority)

    def _expected_silence(self) -> tuple[Priority, str] | None:
        """The alarm for a silence that may be harmless."""
        if self._settings.runs.silence_ends_run is False:
            return None
        if self._newest_times is None:
            return "low", "No samples have come yet. Start the sender, or check the topic."
        if self.is_idle:
            return "low", "No samples have come since the rig fell idle. Start the next run."
        if self.newest_s < EARLIEST_EPOCH_S and not self.pipeline.knows_when_it_runs:
            return "medium", (
                "No new samples arrive. If the run has not ended, check the sender. If the feed "
                "is always silent between runs, set runs.silence_ends_run = true."
            )
        return None

    def _findings_in_samples(self) -> Iterator[tuple[str, Finding]]:
        if (rate_hz := self._wrong_rate_hz) is not None:
            rates = {"rate_hz": rate_hz, "expected_hz": self.pipeline.input_rate_hz}
            yield "wrong-rate", Finding(True, f"{rate_hz:.4g} Hz", details=rates)
            return
        yield from self._drops.findings()
        if self.pipeline.is_frozen:
            yield "frozen", Finding(True)
            return
        if self._units.factors:
            yield "wrong-units", Finding(True, self._units.text, self._units.channels)
        yield from self._coverage.findings()

    def _explain_jump(self, times: Floats, now: Now) -> None:
        """A jump that took its time is a true gap, so what fills it later is history."""
        if (earlier := self._newest_times) is None:
            return
        self._wall_clock.read(*now)
        jump_s, silence_s = times.item(0) - self.newest_s, self.timeliness.silence_s(now.steady_s)
        if 0 < jump_s < 2 * silence_s or self._wall_clock.explains_going_back(earlier, times):
            self.pipeline.grid.aligner.note_silence()

    def _note_silence(self) -> None:
        self.pipeline.grid.aligner.note_silence()
        self._stamps.clear()
        self._units.restart()
        # A run's clock may have paused with the stream, or the link may have stalled. Where the
        # difference matters, the config or an operator must say.
        if self._settings.runs.clock_pauses:
            self.pipeline.grid.aligner.begin_new_run()
        elif self.newest_s < EARLIEST_EPOCH_S and not self.can_stop:
            self.timeliness.take_baseline()

    def _check_rate(self, times: Floats) -> None:
        self._stamps += (
            times.tolist() if len(times) < _RATE_STAMPS else times[-_RATE_STAMPS:].tolist()
        )
        self._stamps_unchecked += len(times)
        if self._stamps_unchecked >= _RATE_CHECK_STAMPS:
            self._stamps_unchecked = 0
            del self._stamps[:-_RATE_STAMPS]
            stamps = np.array(self._stamps)
            # One step back is a clock that was set. More are a second sender, or a muddled order.
            if len(backs := np.flatnonzero(np.diff(stamps) < 0)) == 1:
                stamps = max(np.split(stamps, backs + 1), key=len)
            rate_hz = measured_rate_hz(np.sort(stamps))
            wrong = rate_hz and abs(rate_hz / self.pipeline.input_rate_hz - 1) > _RATE_TOLERANCE
            self._wrong_rate_hz = rate_hz if wrong else None

    def _note_samples(self, times: Floats, now: Now) -> None:
        self._newest_times, self.newest_s = times, times.item(-1)
        timeliness = self.timeliness
        oldest_s = (
            self._most_age_s + 2 * timeliness.message_s + timeliness.wait_s + timeliness.rest_s
        )
        is_old = self.newest_s > EARLIEST_EPOCH_S and self._wall_clock.is_old(
            self.newest_s, oldest_s
        )
        age_s = now.epoch_s - self.newest_s if is_old else None
        timeliness.note_samples(now.steady_s, self.newest_s, age_s)
