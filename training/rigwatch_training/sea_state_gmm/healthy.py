"""Reduces the training files, piece by piece, to one row of features for each hop."""

from dataclasses import dataclass

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.detect.sea_state_gmm.intervals import Intervals, Summary, is_context
from rigwatch.detect.sea_state_gmm.settings import IntervalSettings
from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats, Ints
from rigwatch.timetext import duration_text, time_text
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Job
from rigwatch_training.sea_state_gmm.channels import choose_channels, taken_by_rms, uninformative
from rigwatch_training.sea_state_gmm.options import Options, Preset

FEWEST_INTERVALS = 30
_PUBLISHED_INTERVAL_S = 300.0
_WANTED_INTERVALS = 60
_WILD_SPANS = 10.0


@dataclass(frozen=True)
class Healthy:
    """The healthy intervals in order, including those that cannot be used."""

    data: TrainingData
    interval: IntervalSettings
    context: Bools  # [channels]
    by_rms: list[bool]
    run_names: list[str]
    runs: Ints  # which run each interval is from
    times: Floats
    features: Floats
    usable: Bools

    def worth(self, rows: Bools) -> float:
        """How many intervals that do not overlap these are worth."""
        stretches = np.count_nonzero(rows[1:] & ~(rows[:-1] & (np.diff(self.runs) == 0))) + rows[0]
        return float(stretches + (rows.sum() - stretches) / self.interval.hops)


@dataclass(frozen=True)
class _Pass:
    run_names: list[str]
    run_lengths: list[int]  # in rows that have a value
    runs: Ints
    times: Floats
    summary: Summary
    scorable: Bools


def read_healthy(job: Job, options: Options, preset: Preset) -> Healthy:
    channels = choose_channels(job, options.context)
    data = TrainingData(job.sources, channels, allow_empty=job.channels is None)
    wanted = max(1, round((options.interval_s or _PUBLISHED_INTERVAL_S) * data.rate_hz))
    interval = _interval(wanted, preset, options)
    # Until the channels are settled, an empty one must not void the rows of the others.
    required = ~is_context(channels) & (job.channels is not None)
    found = _read(job, data, interval, required)

    fitting = _fitting_samples(found.run_lengths)
    if options.interval_s is None and fitting < 0.98 * wanted:
        interval = _interval(fitting, preset, options)
        found = _read(job, data, interval, required)
        job.feedback.note(
            f"The data is too short for {_WANTED_INTERVALS} intervals of 5 min, so the model "
            f"averages over {duration_text(interval.samples / data.rate_hz)}, which is noisier."
        )
    if job.channels is None:
        channels = _informative(job, channels, found.summary, options)
        data = TrainingData(job.sources, channels)
        found = _read(job, data, interval, ~is_context(channels))

    rms = preset.rms if options.rms is None else options.rms
    by_rms = taken_by_rms(data.names, rms, found.summary, interval.samples)
    features = found.summary.features(by_rms)
    usable = found.scorable & ~_wild(job, found, features)
    context = is_context(channels)
    healthy = Healthy(
        data, interval, context, by_rms, found.run_names, found.runs, found.times, features, usable
    )
    _check_amount(healthy)
    return healthy


def _interval(samples: int, preset: Preset, options: Options) -> IntervalSettings:
    hop = max(1, round(samples / preset.hops))
    return IntervalSettings(
        hop_samples=hop, hops=round(samples / hop), min_valid_share=options.min_valid_share
    )


def _fitting_samples(run_lengths: list[int]) -> int:
    """The longest interval that gives enough of them, and fits the run of a typical sample."""
    lengths = np.sort(run_lengths)
    typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)]
    return max(1, int(min(lengths.sum() / _WANTED_INTERVALS, typical)))


def _read(job: Job, data: TrainingData, interval: IntervalSettings, required: Bools) -> _Pass:
    names: list[str] = []
    lengths: list[int] = []
    parts: list[tuple[Ints, Floats, Floats, Floats, Floats]] = []
    for name, segment in data.segments():
        if segment.new_run:
            intervals = Intervals(interval, required)
            names.append(name)
            lengths.append(0)
            count = len(job.sources.items)
            job.feedback.progress("Reading", min(len(names), count), count)
        for missing in intervals.gap(segment.skipped):
            intervals.push(missing)
        lengths[-1] += int((~np.isnan(segment.values)).any(axis=1).sum())
        ends, summary = intervals.push(segment.values)
        if len(ends) or not parts:
            run = np.full(len(ends), len(names) - 1)
            parts.append(
                (run, segment.times[ends], summary.valid_shares, summary.means, summary.rms)
            )
    runs, times, *columns = map(np.concatenate, zip(*parts, strict=True))
    summary = Summary(*columns)
    return _Pass(names, lengths, runs, times, summary, intervals.scorable(summary))


def _informative(
    job: Job, channels: list[Channel], summary: Summary, options: Options
) -> list[Channel]:
    context = is_context(channels)
    signals = Summary(*(a[:, ~context] for a in (summary.valid_shares, summary.means, summary.rms)))
    flags = uninformative(signals, options.min_valid_share)
    left_out = [channels[column].name for column in np.flatnonzero(flags)]
    if flags.all():
        raise InputError(
            f"No channel varies from one interval to the next ({', '.join(left_out)}), so there "
            "is nothing to learn. Train on a recording of the machine at work."
        )
    if left_out:
        job.feedback.note(
            f"Left out, as mostly empty or at one value: {', '.join(left_out)}. If one tells the "
            f"operating mode, watch only that mode, with a --gate such as '{left_out[0]} = 1'."
        )
    return [channel for channel in channels if channel.name not in left_out]


def _wild(job: Job, found: _Pass, features: Floats) -> Bools:
    """Intervals spoilt by an invalid reading, such as a logger's -9999."""
    wild = np.zeros(len(features), dtype=bool)
    for column in features.T:
        known = column[found.scorable & np.isfinite(column)]
        low, high = np.quantile(known, [0.05, 0.95]) if len(known) else (0.0, 0.0)
        if high - low > 1e-9 * abs(high):
            wild |= found.scorable & (
                np.abs(column - (low + high) / 2) > _WILD_SPANS * (high - low)
            )
    if wild.any():
        first = wild.argmax()
        job.feedback.note(
            f"Left out {wild.sum()} interval(s) far outside the range of the rest, as invalid "
            f"readings. The first ends at {time_text(found.times[first])} in "
            f"{found.run_names[found.runs[first]]}."
        )
    return wild


def _check_amount(healthy: Healthy) -> None:
    data, interval = healthy.data, healthy.interval
    count = healthy.worth(healthy.usable) if len(healthy.usable) else 0
    if count < FEWEST_INTERVALS:
        length = duration_text(interval.samples / data.rate_hz)
        raise InputError(
            f"The data has {count:.0f} intervals of {length} "
            f"in which {interval.min_valid_share:.0%} of the rows are complete, and sea-state-gmm "
            f"needs {FEWEST_INTERVALS}. Give more recordings, leave out a channel that is often "
            "missing, or --set interval_s or min_valid_share lower."
        )
    count = healthy.worth(healthy.usable & np.isfinite(healthy.features).all(axis=1))
    if count < FEWEST_INTERVALS:
        names = ", ".join(np.array(data.names)[healthy.context])
        raise InputError(
            f"The context ({names}) covers {count:.0f} intervals, and training needs "
            f"{FEWEST_INTERVALS}. The recordings run from {time_text(healthy.times.min())} to "
            f"{time_text(healthy.times.max())}: give context on the same clock, raise "
            "--context-max-age, or --set context=none."
        )
