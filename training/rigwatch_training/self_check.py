"""Replays a new model on its own data, to state its time in alarm and refuse a useless one."""

from array import array
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rigwatch.backtest.metrics import stretches
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.errors import InputError
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.detector_runner import DetectorRunner
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.samples import Floats
from rigwatch_training.budget import Clearing
from rigwatch_training.calibration import clearing_of, score_blocks
from rigwatch_training.data import Run

Segments = Callable[[], Iterator[tuple[str, Segment]]]

_ALWAYS_SHARE = 0.5
_GROSS_SPANS = 10.0
_TRIAL_SPANS, _LEAST_TRIAL_ROWS, _MOST_TRIAL_VALUES = 6, 4096, 10_000_000
_MOST_CHANNELS_TRIED, _SPIKE_EVERY = 32, 199


@dataclass
class _Replayed:
    scored_rows: int = 0
    alarmed_rows: int = 0
    alarms: int = 0
    scores: list["array[float]"] = field(default_factory=list)  # by run, one a hop
    trial: Run | None = None  # a stretch that it scores well
    trial_scored_rows: int = 0


class BlindModel(InputError):
    """It misses even gross faults."""


def self_checked(bundle: Bundle, segments: Segments, fault_score: float = np.inf) -> Bundle:
    """Return the bundle within its time in alarm on this data, without the alarms that reach
    `fault_score`."""
    found = _replay(bundle, segments)
    manifest, detector = bundle.manifest, make_detector(bundle)
    if not found.scored_rows:
        raise InputError(
            f"The model is blind: it could not score any of its training data. {manifest.kind} "
            f"needs {detector.warm_up_s:.3g} s in which every channel has values. Give longer "
            "recordings, or leave channels with holes out of --channels."
        )
    if (share := manifest.calibration.time_in_alarm) is not None:
        clearing = clearing_of(detector, manifest.rate_hz / detector.hop_samples)
        series = [_without_faults(np.array(run), clearing, fault_score) for run in found.scores]
        if (factor := clearing.least_threshold(series, 1.0, share)) > 1:
            bundle = bundle.changed(
                thresholds={k: v * factor for k, v in manifest.thresholds.items()}
            )
            found = _replay(bundle, segments)
    in_alarm = found.alarmed_rows / found.scored_rows
    if in_alarm > max(_ALWAYS_SHARE, share or 0.0):
        raise InputError(
            f"The model is in alarm on {in_alarm:.0%} of its own data, with thresholds set by "
            f"{manifest.calibration.method}. Leave faults and stops out with --exclude or --gate, "
            "choose other --channels, or let the default preset set the thresholds."
        )
    # Bounds on the readings rightly lie far beyond the range of one calm stretch.
    if found.trial and detector.needs_unbroken_past and _misses_gross_faults(bundle, found.trial):
        raise BlindModel(
            f"The model is blind: it stays quiet when any channel is {_GROSS_SPANS:g} times its "
            "usual range off, or turns to noise. Its data probably holds a fault that lifted the "
            "thresholds, or a given threshold is too wide. Leave the fault out with --exclude."
        )
    return _with_outcome(bundle, found)


def with_time_in_alarm(bundle: Bundle, segments: Segments) -> Bundle:
    """Only record what the bundle makes of this data."""
    return _with_outcome(bundle, _replay(bundle, segments))


def _with_outcome(bundle: Bundle, found: _Replayed) -> Bundle:
    outcome = {
        "replayed_in_alarm": found.alarmed_rows / max(found.scored_rows, 1),
        "replayed_alarms": found.alarms,
    }
    return bundle.changed(calibration=bundle.manifest.calibration.model_copy(update=outcome))


def _without_faults(score: Floats, clearing: Clearing, fault_score: float) -> Floats:
    score = score[~np.isnan(score)]
    for first, stop in stretches(clearing.in_alarm(score)):
        if score[first:stop].max() >= fault_score:
            score[first:stop] = np.nan
    return score


def _replay(bundle: Bundle, segments: Segments) -> _Replayed:
    manifest, found = bundle.manifest, _Replayed()
    # The gate has already blanked its rows.
    model = Model(bundle.changed(gate=None))
    runner = DetectorRunner("training", model, manifest.channel_names, StreamSettings())
    detector = runner.detector
    wanted_rows = _TRIAL_SPANS * max(detector.span_s, detector.full_warm_up_s) * manifest.rate_hz
    wanted_rows = min(max(wanted_rows, _LEAST_TRIAL_ROWS), _MOST_TRIAL_VALUES / len(runner.columns))
    recent: deque[tuple[Segment, int]] = deque()
    row_count = 0
    for name, segment in segments():
        if segment.new_run:
            runner.restart()
            for tracker in runner.trackers:
                tracker.end_run()
            found.scores.append(array("d"))
        if segment.new_run or segment.skipped:
            recent.clear()
        verdict = runner.process(segment)
        raised = [alarm for alarm in verdict.transitions if alarm.active]
        if failed := next((a for a in raised if a.detector.endswith("/failed")), None):
            raise InputError(f"The model fails on {name}: {failed.evidence.details['error']}")
        score = verdict.scores.score
        scored = ~np.isnan(score)
        found.scored_rows += int(scored.sum())
        found.alarmed_rows += int((verdict.alarmed & scored).sum())
        found.alarms += sum(alarm.action != "notice" for alarm in raised)

        hops = np.arange(-row_count % detector.hop_samples, len(score), detector.hop_samples)
        row_count += len(score)
        found.scores[-1].extend(score[hops].tolist())

        if 2 * found.trial_scored_rows < wanted_rows:
            recent.append((segment, int(scored.sum())))
            while (
                sum(len(part.times) for part, _ in recent) - len(recent[0][0].times) > wanted_rows
            ):
                recent.popleft()
            if (count := sum(count for _, count in recent)) > 1.2 * found.trial_scored_rows:
                parts = [(part.times, part.values) for part, _ in recent]
                found.trial = Run(name, *map(np.concatenate, zip(*parts, strict=True)))
                found.trial_scored_rows = count
    return found


def _misses_gross_faults(bundle: Bundle, run: Run) -> bool:
    def scores(values: Floats) -> Floats:
        parts = score_blocks(make_detector(bundle), Run(run.name, run.times, values))
        return np.concatenate([part.score for part in parts])

    scored = np.flatnonzero(~np.isnan(scores(run.values)))
    if not len(scored):
        return False  # it rests on what came before the stretch, so there is no telling
    first = int(scored[len(scored) // 4])
    signals = [at for at, c in enumerate(bundle.manifest.channels) if c.role != "context"]
    for columns in (signals, *([column] for column in signals[:_MOST_CHANNELS_TRIED])):
        for faulty in _gross_faults(run.values[first:, columns]):
            values = run.values.copy()
            values[first:, columns] = faulty
            if (scores(values)[first:] >= 1).any():
                return False
    return True


def _gross_faults(values: Floats) -> Iterator[Floats]:
    low, middle, high = np.array([_quantiles(column) for column in values.T]).T
    size = _GROSS_SPANS * np.where(high > low, high - low, np.abs(middle) + 1)
    rows = np.arange(len(values))[:, None]
    noise = np.random.default_rng(0).standard_normal(values.shape)
    yield values + size
    yield values - size
    yield values + size * noise
    yield values + size * (rows % _SPIKE_EVERY == 0)
    yield values + size * np.sin(rows)


def _quantiles(readings: Floats) -> Floats:
    known = readings[~np.isnan(readings)]
    return np.quantile(known, [0.05, 0.5, 0.95]) if len(known) else np.zeros(3)
