"""Trains lstm-ae, for one turbine or for a fleet."""

import math
from dataclasses import replace
from functools import partial

from pydantic import Field, PositiveFloat

from rigwatch.backtest.inputs import rate_of
from rigwatch.detect.lstm_ae.settings import Settings, Signal
from rigwatch.errors import InputError, suggest
from rigwatch.pipeline.decimate import decimation_factor
from rigwatch.timetext import duration_text
from rigwatch.validation import StrictModel
from rigwatch_training.card import plain, rough_amount, table
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.lstm_ae import channels, denoising, network, published
from rigwatch_training.lstm_ae.history import (
    PUBLISHED_WINDOW_SAMPLES,
    SHORTEST_WINDOW_SAMPLES,
    History,
    fitting_window,
    split,
)
from rigwatch_training.lstm_ae.threshold import with_threshold, with_usual_errors

PRESETS = ("default", "paper")

_LONGEST_WINDOW_S, _FEWEST_SLOW_SAMPLES = 12 * 3600.0, 24
_STRIDES_PER_WINDOW = {"default": 12, "paper": 3}
_FAULT_SCORE = 2.0
_LEAST_RESAMPLED_S = 8 * 3600.0  # thirty published windows and a little more


class Options(StrictModel):
    window_s: PositiveFloat | None = Field(
        None,
        description="The length of data that each score covers. Default: 180 samples, and at most "
        "12 h.",
    )
    stride_s: PositiveFloat | None = Field(
        None,
        description="The time between scores. Default: a twelfth of the window (a third with "
        "--preset paper).",
    )
    updates: int | None = Field(
        None,
        ge=1,
        description="The number of training steps. Default: 1500. With --preset paper it depends "
        "on the amount of data.",
    )
    angles: str | None = Field(
        None,
        description="The channels that are angles and wrap round at 360°, as A,B or 'none'. "
        "Default: found from the data.",
    )


def train(job: Job) -> Trained:
    options, is_paper = job.read_options(Options), job.preset == "paper"
    selection = channels.select(_at_published_rate(job) if is_paper else job)
    data = selection.data
    window = _window_samples(job, selection, options)
    stride = max(1, window // _STRIDES_PER_WINDOW[job.preset])
    if options.stride_s is not None:
        stride = max(1, round(options.stride_s * data.rate_hz))
    if stride > window:
        raise InputError(
            "A stride longer than the window would leave data unwatched. "
            f"Use --set stride_s={window / data.rate_hz:g} or less."
        )
    settings = Settings(
        window_samples=window,
        stride_samples=stride,
        turbines=selection.turbines,
        signals=_signals(job, selection, options),
        layout="joint" if is_paper else "each",
    )
    kept, held_out = split(data.runs, window)
    history = History(kept, settings)
    if not history.complete.any() or not History(held_out, settings).complete.any():
        raise InputError(
            "The data has too few stretches without a gap to train on some and set the threshold "
            "on others. Give longer recordings, or --set window_s lower."
        )
    model: network.Network
    if is_paper:
        model, sample = published.fit(job, history, settings, options.updates)
    else:
        model, sample = denoising.fit(job, history, settings, options.updates or denoising.UPDATES)
        # Before the caution, which would hide how hard each signal is to judge.
        incautious = job.draft(data, network.export(model), settings, ("error",))
        settings = with_usual_errors(incautious, settings, data.runs)
        model.caution = denoising.CAUTION
    draft = job.draft(data, network.export(model), settings, ("error",))
    bundle = with_threshold(job, draft, settings, held_out)
    findings = _findings(selection, settings, bundle.manifest.thresholds["error"])
    source = SourceModel({"windows": sample}, partial(network.run, model))
    return Trained(bundle, source, findings, fault_score=_FAULT_SCORE)


def _at_published_rate(job: Job) -> Job:
    """Resample to 5 s, if the data is faster and long enough for that."""
    sources = job.sources
    if sources.rate_hz is not None:
        return job
    rate_hz = rate_of(sources.first)
    factor = decimation_factor(rate_hz, published.RATE_HZ)
    if factor == 1:
        return job
    rows = (len(piece.times) for item in sources.items for piece in sources.pieces_of(item))
    if factor and sum(rows) / rate_hz >= _LEAST_RESAMPLED_S:
        return replace(job, sources=replace(sources, rate_hz=published.RATE_HZ))
    job.feedback.note(
        f"The paper resamples to 5 s. That does not suit this data, which stays at {rate_hz:g} Hz."
    )
    return job


def _window_samples(job: Job, selection: channels.Selection, options: Options) -> int:
    rate_hz = selection.data.rate_hz
    if options.window_s is not None:
        chosen = round(options.window_s * rate_hz)
        if chosen < SHORTEST_WINDOW_SAMPLES:
            raise InputError(
                f"A window needs {SHORTEST_WINDOW_SAMPLES} samples. "
                f"Use --set window_s={SHORTEST_WINDOW_SAMPLES / rate_hz:.4g} or more."
            )
        return fitting_window(selection, chosen, is_chosen=True)
    longest = PUBLISHED_WINDOW_SAMPLES
    if job.preset != "paper":
        longest = min(longest, max(round(_LONGEST_WINDOW_S * rate_hz), _FEWEST_SLOW_SAMPLES))
    window = fitting_window(selection, longest, is_chosen=False)
    if window < PUBLISHED_WINDOW_SAMPLES:
        cause = "short" if window < longest else "slow"
        job.feedback.note(
            f"The data is too {cause} for the published windows of {PUBLISHED_WINDOW_SAMPLES} "
            f"samples, so they have {window} ({duration_text(window / rate_hz)})."
        )
    return window


def _signals(job: Job, selection: channels.Selection, options: Options) -> tuple[Signal, ...]:
    readings = dict(zip(selection.signals, selection.readings().transpose(2, 0, 1), strict=True))
    angles = []
    if options.angles is None and job.preset != "paper":
        angles = [name for name, values in readings.items() if channels.wraps_round(values)]
        if angles:
            job.feedback.note(
                f"Taken as angles that wrap round at 360°: {', '.join(angles)}. "
                "If that is wrong, use --set angles=none or name the right ones."
            )
    elif options.angles not in (None, "none"):
        angles = [name.strip() for name in str(options.angles).split(",")]
    for name in angles:
        if name not in readings:
            raise InputError(f"--set angles names no channel '{name}'. {suggest(name, readings)}")
    scale = channels.full_range if job.preset == "paper" else channels.usual_range
    return tuple(
        (channels.full_turn if name in angles else scale)(values)
        for name, values in readings.items()
    )


def _findings(selection: channels.Selection, settings: Settings, threshold: float) -> list[str]:
    rate_hz = selection.data.rate_hz
    watched = (
        f"the fleet {plain(', '.join(settings.turbines))}" if settings.turbines else "one unit"
    )
    pooled = len(settings.signals) * (settings.turbine_count if settings.layout == "joint" else 1)
    rows = []
    for name, signal, channel in zip(
        selection.signals, settings.signals, selection.data.describe(), strict=False
    ):
        # A small turn moves an angle's features by half of it, in radians.
        span = signal.span / math.pi if signal.is_angle else signal.span
        size = threshold * math.sqrt(pooled) * signal.usual_error * span
        rows.append([name, rough_amount(size, channel.unit)])
    return [
        f"It watches {watched} in windows of {duration_text(settings.window_samples / rate_hz)}, "
        f"and scores every {duration_text(settings.stride_samples / rate_hz)}. A channel alarms "
        "when it alone is this far from its reconstruction, in root mean square over a window:",
        table(["Channel", "Distance"], rows),
    ]
