"""Sets thresholds from healthy data that the model has not seen, to a false-alarm budget."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.detect.base import Detector, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Calibration
from rigwatch.detect.registry import make_detector
from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.timetext import DAY_S, duration_text, false_alarms_text, time_text
from rigwatch_training.budget import RULE_OF_THREE, Budget, Clearing
from rigwatch_training.data import Run, TrainingData
from rigwatch_training.job import Feedback
from rigwatch_training.tail import Peaks, find_peaks, return_level

_FEWEST_PEAKS = 3
_MOST_SUSPECTS = 5
_SUSPECT_FACTOR = 1.5  # times the threshold that the rest of the data would give
_HEADROOM = 1.2  # over the highest healthy peak, when the budget does not allow for even one
_CONFIRMING_PEAK_SHARE = 0.02  # of healthy peaks pass a threshold that only confirms
_SUSPECT = " seems to hold an event near "
_SMALLEST_THRESHOLD, _OUT_OF_REACH = 1e-12, 1e30


@dataclass(frozen=True)
class Scored:
    """A detector's statistics over one run, or part of one."""

    name: str
    times: Floats
    statistics: dict[str, Floats]
    stride: int = 1  # rows of the grid that each value stands for


def never_tripping(bundle: Bundle) -> Bundle:
    """For data that is known to be healthy: a detector does not learn from what trips it."""
    return bundle.changed(thresholds=dict.fromkeys(bundle.manifest.thresholds, _OUT_OF_REACH))


def score_blocks(detector: Detector, run: Run) -> list[Scores]:
    """Give a detector a whole run, in blocks of the size that it takes."""
    blocks = (
        run.rows(row, row + MAX_BLOCK_ROWS) for row in range(0, len(run.times), MAX_BLOCK_ROWS)
    )
    return [detector.score(block.times, block.values) for block in blocks]


def score_run(bundle: Bundle, run: Run) -> Scored:
    """Run the service's own detector over a run, and keep the statistics that have thresholds."""
    parts = score_blocks(make_detector(never_tripping(bundle)), run)
    statistics = {
        name: np.concatenate([part.statistics[name] for part in parts])
        for name in bundle.manifest.thresholds
    }
    return Scored(run.name, run.times, statistics)


def score_data(bundle: Bundle, data: TrainingData) -> list[Scored]:
    """Like `score_run` for each run, without holding the samples in memory."""
    detector = make_detector(never_tripping(bundle))
    hop, row_count = detector.hop_samples, 0
    runs: list[tuple[str, list[Floats], dict[str, list[Floats]]]] = []
    for name, segment in data.segments():
        if segment.new_run:
            detector.restart()
            row_count = 0
            runs.append((name, [], defaultdict(list)))
        elif segment.skipped:
            detector.skip(segment.skipped)
        scores = detector.score(segment.times, segment.values)
        kept = np.arange(-row_count % hop, len(segment.times), hop)
        row_count += len(segment.times)
        if not len(kept):
            continue
        runs[-1][1].append(segment.times[kept])
        for statistic in bundle.manifest.thresholds:
            runs[-1][2][statistic].append(scores.statistics[statistic][kept])
    return [
        Scored(name, np.concatenate(times), {k: np.concatenate(v) for k, v in parts.items()}, hop)
        for name, times, parts in runs
    ]


def cross_fit(
    runs: Sequence[Run], fit: Callable[[list[Run]], Bundle], fold_count: int
) -> list[Scored]:
    """Score all the data, each part with a model that was fitted without it."""
    return [
        part
        for kept, held_out in folds(runs, fold_count)
        for part in score_held_out(fit(kept), held_out)
    ]


def score_held_out(bundle: Bundle, held_out: Sequence[tuple[Run, slice]]) -> list[Scored]:
    scored = []
    for run, rows in held_out:
        # From the start of the run, so that the detector is warm when the block begins.
        whole = score_run(bundle, run.rows(0, rows.stop))
        statistics = {name: series[rows] for name, series in whole.statistics.items()}
        scored.append(Scored(run.name, run.times[rows], statistics))
    return scored


def folds(runs: Sequence[Run], count: int) -> Iterator[tuple[list[Run], list[tuple[Run, slice]]]]:
    """Yield the data to fit on, and the rows held out from it.

    Whole runs are held out when there are enough, since the next run is what a threshold must hold
    on. Otherwise each run is cut into blocks.
    """
    lengths = [len(run.times) for run in runs]
    if len(runs) >= 3 and 2 * max(lengths) <= sum(lengths):
        count = min(count, len(runs))
        for fold in range(count):
            kept = [run for number, run in enumerate(runs) if number % count != fold]
            yield kept, [(run, slice(0, len(run.times))) for run in runs[fold::count]]
        return
    for fold in range(count):
        kept, held_out = [], []
        for run, length in zip(runs, lengths, strict=True):
            start, stop = length * fold // count, length * (fold + 1) // count
            kept += [
                part for part in (run.rows(0, start), run.rows(stop, length)) if len(part.times)
            ]
            held_out += [(run, slice(start, stop))] if stop > start else []
        yield kept, held_out


def calibrated(
    bundle: Bundle,
    scored: Sequence[Scored],
    false_alarms_per_day: float | Budget,
    feedback: Feedback,
) -> Bundle:
    """Return the bundle with thresholds that share the budget between its statistics."""
    manifest = bundle.manifest
    detector = make_detector(bundle)
    rate_hz = manifest.rate_hz / (scored[0].stride if scored else 1)
    budget = false_alarms_per_day
    budget = budget if isinstance(budget, Budget) else Budget(budget)
    per_day, deciding = budget.count_per_day(manifest.rate_hz), detector.deciding_statistics
    clearing = clearing_of(detector, rate_hz)
    thresholds: dict[str, float] = {}
    healthy_s = 0.0
    suspects: dict[tuple[str, int], float] = {}
    for statistic in manifest.thresholds:
        series = [part.statistics[statistic] for part in scored]
        peaks = find_peaks(series, least_separation=round(detector.clear_after_s * rate_hz))
        if len(peaks.heights) < _FEWEST_PEAKS:
            if thresholds and manifest.calibration.healthy_s:
                feedback.note(
                    f"The runs are too short to set a new threshold for {statistic}, so it keeps "
                    "its old one."
                )
                thresholds[statistic] = manifest.thresholds[statistic]
                continue
            raise InputError(
                f"There is too little healthy data to set a threshold: {manifest.kind} scored "
                f"{duration_text(peaks.sample_count / rate_hz)} of it, after a warm-up of "
                f"{duration_text(detector.warm_up_s)} in each run. Give longer recordings."
            )
        scored_s = peaks.sample_count / rate_hz
        healthy_s = max(healthy_s, scored_s)
        allowed = per_day * scored_s / DAY_S / len(deciding)
        if statistic not in deciding:
            rank = int(max(allowed, _CONFIRMING_PEAK_SHARE * len(peaks.heights)))
            least = detector.least_thresholds.get(statistic, _SMALLEST_THRESHOLD)
            thresholds[statistic] = max(float(peaks.heights[: rank + 1].min()), least)
            continue
        threshold, suspect_count, clean_level = threshold_for(peaks, allowed)
        threshold = max(threshold, detector.least_thresholds.get(statistic, 0.0))
        # A count alone is met by one alarm that never ends.
        thresholds[statistic] = clearing.least_threshold(
            series, threshold, budget.time_share / len(deciding)
        )
        for rank in range(suspect_count):
            part = scored[peaks.series[rank]]
            place = (part.name, round(part.times[peaks.rows[rank]]))
            suspects[place] = max(suspects.get(place, 0.0), peaks.heights[rank] / clean_level)
    for note in _suspect_notes(suspects.items()):
        feedback.note(note)

    needed_s = RULE_OF_THREE * DAY_S / (per_day / budget.part)
    if healthy_s < needed_s:
        feedback.note(
            "The data is too short to support the false-alarm budget, "
            f"{false_alarms_text(per_day / budget.part)}: "
            f"that takes {duration_text(needed_s)} of healthy data, and there is "
            f"{duration_text(healthy_s)}. The thresholds are extrapolated from its highest peaks. "
            "More healthy runs make them surer: give those to 'rigwatch learn', or for a single "
            "model to 'rigwatch calibrate'."
        )
    calibration = Calibration(
        method="generalised Pareto tail of the independent peaks in held-out data",
        healthy_s=healthy_s,
        false_alarms_per_day=per_day,
        time_in_alarm=budget.time_share,
        budget_supported=healthy_s >= needed_s,
    )
    return bundle.changed(thresholds=thresholds, calibration=calibration)


def clearing_of(detector: Detector, rate_hz: float) -> Clearing:
    return Clearing(detector.clear_below, max(1, round(detector.clear_after_s * rate_hz)))


def threshold_for(peaks: Peaks, allowed_count: float) -> tuple[float, int, float]:
    """Return the threshold, how many top peaks look like events, and the level without them."""
    heights = peaks.heights
    suspect_count, level = 0, return_level(heights, allowed_count, peaks.spread)
    for count in range(1, min(_MOST_SUSPECTS, len(heights) // 4) + 1):
        without = return_level(heights[count:], min(allowed_count, 0.01), peaks.spread)
        if heights[count - 1] > _SUSPECT_FACTOR * without > 0:
            suspect_count, level = count, return_level(heights[count:], allowed_count, peaks.spread)
    # The user called this data healthy, so even a suspect peak must stay within the budget.
    floor = (
        heights[0] * _HEADROOM
        if allowed_count < 1
        else heights[min(int(allowed_count), len(heights) - 1)]
    )
    return max(level, float(floor), _SMALLEST_THRESHOLD), suspect_count, level


def _suspect_notes(suspects: Iterable[tuple[tuple[str, int], float]]) -> Iterator[str]:
    for (name, time_s), factor in sorted(suspects):
        yield (
            f"{name}{_SUSPECT}{time_text(time_s)}: it scores {factor:.1f} times "
            "the threshold that the rest of the data gives. It is taken as healthy, which makes "
            "the model that much less sensitive. If it is a fault, leave the file out or cut it "
            "with --from, --until or --exclude."
        )


def suspect_events(notes: Iterable[str]) -> Iterator[tuple[str, str, float]]:
    """The recording, the time and the factor of each event that a calibration's notes name."""
    for note in notes:
        if found := re.match(rf"(.*){_SUSPECT}(.*): it scores (\S+) times ", note, re.DOTALL):
            yield found[1], found[2], float(found[3])


def suspect_recordings(notes: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name for name, _, _ in suspect_events(notes)))


def at_training_maximum(bundle: Bundle, scored: Sequence[Scored]) -> Bundle:
    """Return the bundle with each threshold just above the highest value in `scored`."""
    manifest = bundle.manifest
    series = {
        name: np.concatenate([p.statistics[name] for p in scored]) for name in manifest.thresholds
    }
    thresholds = {
        name: max(float(np.nanmax(values)) * (1 + 1e-4), _SMALLEST_THRESHOLD)
        for name, values in series.items()
    }
    healthy_s = max(int(np.isfinite(values).sum()) for values in series.values()) / manifest.rate_hz
    calibration = Calibration(method="maximum on the training data", healthy_s=healthy_s)
    return bundle.changed(thresholds=thresholds, calibration=calibration)
