"""Trains kurtosis: the window, the channels, and the band that the alarm is inside or outside."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.kurtosis import InsideBand, OutsideBand, Settings, WindowSettings
from rigwatch.detect.manifest import Calibration
from rigwatch.dsp.moments import pooled_kurtosis
from rigwatch.dsp.ring import windows
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.timetext import duration_text
from rigwatch.validation import StrictModel
from rigwatch_training.calibration import calibrated
from rigwatch_training.card import table
from rigwatch_training.headroom import with_headroom
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.kurtosis.graph import kurtosis_graph
from rigwatch_training.kurtosis.history import History
from rigwatch_training.operating import Extent, OperatingData

PRESETS = ("default", "paper")

_PUBLISHED_LOW, _PUBLISHED_HIGH, _PUBLISHED_WINDOW_S = 2.8, 4.0, 3600.0
_WINDOW_S, _WINDOW_SAMPLES = 180.0, (1000, 50_000)
_FEWEST_SAMPLES = 20
_FEWEST_WINDOWS = 8  # to fit a band on
_HOPS, _MOST_HOPS, _LONGEST_HOP_S = 18, 3600, 60.0
_LEAST_FILL, _LONGEST_WAIT_S = 0.25, 300.0
_HOLD_WINDOWS = 2 / 3
_PLAIN_LINE = 2.5  # a typical kurtosis below this shows a line well clear of the noise
_GAUSSIAN = 3.0
_FOLDS = 6


class Options(StrictModel):
    alarm: Literal["inside", "outside"] | None = Field(
        None,
        description="Alarm when the kurtosis is inside the band from low to high, which shows "
        "downtime, or outside it, which shows impacts. Default: inside if a magnetometer picks up "
        "the generator.",
    )
    low: float | None = Field(
        None,
        gt=1,
        description="The kurtosis at the band's lower edge. Default: learnt from the data.",
    )
    high: float | None = Field(
        None,
        gt=1,
        description="The kurtosis at the band's upper edge. Default: 4 with alarm=inside, and "
        "otherwise learnt from the data.",
    )
    window_s: PositiveFloat | None = Field(
        None,
        description="The length of data that each score covers. Default: 3 min (1 h with --preset "
        "paper).",
    )
    hop_s: PositiveFloat | None = Field(
        None, description="The time between scores. Default: 1/18 of the window, and at most 1 min."
    )


def train(job: Job) -> Trained:
    options = _read_options(job)
    source = OperatingData(job, job.channels)
    magnetometers = source.sensors("magnetometer")
    if job.channels is None and magnetometers and options.alarm == "inside":
        source = OperatingData(job, magnetometers)
    wanted = _wanted_samples(options, job.preset, source.rate_hz)
    extent = source.extent(_FEWEST_WINDOWS * wanted, 2 * wanted)
    source = source.without_still_channels(extent)
    history = History.read(source, _window(job, options, wanted, extent, source.rate_hz))
    _check_scored(history, source)

    medians = np.nanmedian(history.kurtosis, axis=0)
    lines = np.where(np.isin(source.names, magnetometers), medians, np.inf)
    sees_generator = lines.min() < _PLAIN_LINE and (job.channels is None or lines.max() < np.inf)
    inside = options.alarm == "inside" or (options.alarm is None and sees_generator)
    columns = list(range(len(medians)))
    if inside and job.channels is None and len(columns) > 1:
        columns = [int((lines if lines.min() < np.inf else medians).argmin())]
        history = history.only(columns[0])
    if inside and (options.alarm is None or len(columns) < len(medians)):
        job.feedback.note(
            f"It looks for downtime, in {', '.join(source.names[c] for c in columns)}. To look for "
            "impacts in vibration instead, train with --set alarm=outside."
        )

    def draft(band: InsideBand | OutsideBand, *statistics: str) -> Bundle:
        graph = kurtosis_graph(history.window.hop_count, len(columns))
        bundle = job.draft(
            source.data, graph, Settings(window=history.window, band=band), statistics
        )
        return bundle.changed(channels=tuple(bundle.manifest.channels[c] for c in columns))

    if inside:
        hold_hops = 1 if job.preset == "paper" else round(_HOLD_WINDOWS * history.window.hop_count)
        band = InsideBand(high=options.high or _PUBLISHED_HIGH, hold_hops=hold_hops)
        # A gate would switch it off during the very downtime that it looks for.
        bundle = _fit_inside(
            job, options, history, band, draft(band, "stillness").changed(gate=None)
        )
    elif options.low or options.high:
        fixed = _fixed_band(options, history.window, len(columns))
        bundle = draft(fixed, "rise", "fall").changed(calibration=_given_band(job, options))
    else:
        outside = _fit_outside(history.kurtosis, history.window)
        scored = history.scored(**_held_out(history))
        bundle = calibrated(draft(outside, "rise", "fall"), scored, job.budget, job.feedback)
        bundle = with_headroom(bundle, scored)
    model = SourceModel(
        {"hops": history.examples}, lambda hops: {"kurtosis": pooled_kurtosis(hops)}
    )
    # The stops in the history are meant to alarm, however long they last.
    return Trained(bundle, model, _findings(bundle, history), fault_score=1 if inside else np.inf)


def _read_options(job: Job) -> Options:
    options = job.read_options(Options)
    if job.preset == "paper":
        published = {"alarm": "inside", "low": _PUBLISHED_LOW, "high": _PUBLISHED_HIGH}
        options = options.model_copy(update=published | options.model_dump(exclude_none=True))
    if options.low and options.high and options.low >= options.high:
        raise InputError(
            f"The band runs from {options.low:g} to {options.high:g}. Set low below high."
        )
    return options


def _wanted_samples(options: Options, preset: str, rate_hz: float) -> int:
    if options.window_s or preset == "paper":
        return round((options.window_s or _PUBLISHED_WINDOW_S) * rate_hz)
    return int(np.clip(round(_WINDOW_S * rate_hz), *_WINDOW_SAMPLES))


def _window(
    job: Job, options: Options, wanted: int, extent: Extent, rate_hz: float
) -> WindowSettings:
    samples = wanted
    if options.window_s is None:
        fitted = options.low is None and options.high is None
        room = extent.longest_run_rows
        samples = (
            min(wanted, extent.rows // _FEWEST_WINDOWS, room // 2) if fitted else min(wanted, room)
        )
    if samples < _FEWEST_SAMPLES:
        raise InputError(
            f"The window would hold {samples} samples, and kurtosis needs {_FEWEST_SAMPLES}. "
            + ("Set window_s higher." if options.window_s else "Give longer recordings.")
        )
    hop = round((options.hop_s or min(samples / rate_hz / _HOPS, _LONGEST_HOP_S)) * rate_hz)
    hop = max(hop, 1 if options.hop_s else -(-samples // _MOST_HOPS))
    if not hop <= samples <= hop * _MOST_HOPS:
        raise InputError(
            f"With a window of {duration_text(samples / rate_hz)}, set hop_s between "
            f"{-(-samples // _MOST_HOPS) / rate_hz:.6g} and {samples / rate_hz:.6g}."
        )
    if options.hop_s is None:
        # Keep the window's length exact if a slightly shorter hop divides it.
        hop = next((h for h in range(hop, hop // 2, -1) if samples % h == 0), hop)
    hop_count = round(samples / hop)
    if samples < wanted:
        job.feedback.note(
            f"The data is short, so the window is {duration_text(hop * hop_count / rate_hz)} "
            f"instead of {duration_text(wanted / rate_hz)}."
        )
    least = round(min(_LEAST_FILL * samples, _LONGEST_WAIT_S * rate_hz))
    least = min(max(least, _FEWEST_SAMPLES), hop * hop_count)
    return WindowSettings(hop_samples=hop, hop_count=hop_count, least_samples=least)


def _check_scored(history: History, source: OperatingData) -> None:
    counts = np.isfinite(history.kurtosis).sum(axis=0)
    if counts.min() < _FEWEST_WINDOWS:
        raise InputError(
            f"{source.names[counts.argmin()]} gives {counts.min()} scores with a window of "
            f"{duration_text(history.window.samples / source.rate_hz)}, and training needs "
            f"{_FEWEST_WINDOWS}. Give longer recordings, or --set window_s or hop_s lower."
        )


def _given_band(job: Job, options: Options) -> Calibration:
    if job.false_alarms_per_day is not None:
        job.feedback.note("The band is fixed, so the false-alarm budget is not used.")
    published = (options.low, options.high) == (_PUBLISHED_LOW, _PUBLISHED_HIGH)
    return Calibration(method="the published band" if published else "a band given with --set")


def _fit_inside(
    job: Job, options: Options, history: History, band: InsideBand, draft: Bundle
) -> Bundle:
    low = options.low or _PUBLISHED_LOW
    if low >= band.high:
        raise InputError(f"The band runs from {low:g} to {band.high:g}. Set low below high.")
    by_channel = band.stillness(history.kurtosis, history.counts, history.window.samples)
    stillness = np.fmin.reduce(by_channel, axis=1)
    padded = np.concatenate([np.full(band.hold_hops - 1, np.nan), stillness])
    lasting = windows(padded[:, None], band.hold_hops).min(axis=(1, 2))
    down = lasting >= low
    share = down.sum() / max(np.isfinite(lasting).sum(), 1)
    if share:
        job.feedback.note(
            f"{share:.1%} of the training data lies in the band {low:g} to {band.high:g}, which "
            "counts as downtime. If the rig was running then, choose other --channels, or --set "
            "alarm=outside."
        )
    if options.low is not None:
        return draft.changed(thresholds={"stillness": low}, calibration=_given_band(job, options))

    # Leave out each stop, with the windows that reach into it.
    reach = np.ones(2 * (history.window.hop_count + band.hold_hops) + 1)
    near_stop = np.convolve(down, reach)[len(reach) // 2 :][: len(down)] > 0
    running = np.where(near_stop | (lasting < 1), np.nan, lasting)
    if np.isfinite(running).sum() > np.isfinite(lasting).sum() / 4:
        scored = history.scored(stillness=running)
        bundle = calibrated(draft, scored, job.budget, job.feedback)
        if bundle.manifest.thresholds["stillness"] < low:
            return bundle
    job.feedback.note(
        f"The data gives no reason to put the band's lower edge below the published {low:g}, so "
        "that value is used."
    )
    return draft.changed(
        thresholds={"stillness": low}, calibration=Calibration(method="the published lower edge")
    )


def _fixed_band(options: Options, window: WindowSettings, width: int) -> OutsideBand:
    # An edge that is left open goes where no kurtosis can: below 1, or above the sample count.
    low, high = options.low or 0.0, options.high or 2.0 * window.samples
    centre = _GAUSSIAN if low < _GAUSSIAN < high else min((low + high) / 2, 2 * low or high)
    return OutsideBand(
        centres=[centre] * width,
        spreads_above=[high - centre] * width,
        spreads_below=[centre - low] * width,
    )


def _fit_outside(kurtosis: Floats, window: WindowSettings) -> OutsideBand:
    centres = np.nanmedian(kurtosis, axis=0)
    # A few windows may agree by luck, so trust no less than a share of Gaussian noise's scatter.
    least = 0.5 * np.sqrt(24 / window.samples) * centres / _GAUSSIAN
    spreads = np.maximum(np.nanstd(kurtosis, axis=0), least).tolist()
    return OutsideBand(centres=centres.tolist(), spreads_above=spreads, spreads_below=spreads)


def _held_out(history: History) -> dict[str, Floats]:
    """Score each stretch of the data with a band that was fitted on the others."""
    known = np.isfinite(history.kurtosis)
    # Counted for each channel, so that one with few values keeps some in every fold.
    folds = (np.cumsum(known, axis=0) - 1) * _FOLDS // known.sum(axis=0)
    rise, fall = np.full((2, *known.shape), np.nan)
    for fold in range(_FOLDS):
        out = folds == fold
        band = _fit_outside(np.where(out, np.nan, history.kurtosis), history.window)
        up, down = band.rise_and_fall(history.kurtosis, history.counts / history.window.samples)
        rise[out], fall[out] = up[out], down[out]
    return {"rise": np.fmax.reduce(rise, axis=1), "fall": np.fmax.reduce(fall, axis=1)}


def _findings(bundle: Bundle, history: History) -> list[str]:
    manifest, window = bundle.manifest, history.window
    band = Settings.model_validate(manifest.preprocessing).band
    lows, highs = band.edges(manifest.thresholds, len(manifest.channels))
    rows = [
        [name, f"{np.nanmedian(series):.3g}", f"{low:.3g} to {high:.3g}"]
        for name, series, low, high in zip(
            manifest.channel_names, history.kurtosis.T, lows, highs, strict=True
        )
    ]
    return [
        f"The window is {duration_text(window.samples / manifest.rate_hz)}, scored every "
        f"{duration_text(window.hop_samples / manifest.rate_hz)}.",
        table(["Channel", "Typical kurtosis", f"Alarms {band.alarm}"], rows),
    ]
