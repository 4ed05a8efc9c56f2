"""Trains cae in two passes: one samples the spectra to fit on, and one sets the thresholds."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.cae import Settings, WindowSettings
from rigwatch.detect.graph import Graph
from rigwatch.detect.manifest import Calibration
from rigwatch.timetext import duration_text
from rigwatch.validation import StrictModel
from rigwatch_training.cae.fitting import find_steady_bins, fit_bottlenecks, fit_published
from rigwatch_training.cae.networks import Autoencoder
from rigwatch_training.cae.scoring import Healthy, score_healthy
from rigwatch_training.cae.split import Split, split, weather_channels
from rigwatch_training.cae.windows import FEWEST_WINDOWS, Sample, draw_sample, window_settings
from rigwatch_training.calibration import calibrated
from rigwatch_training.card import plain
from rigwatch_training.headroom import with_headroom
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.operating import OperatingData

PRESETS = ("default", "paper")

_WINDOW_S, _FEWEST_SAMPLES, _SEGMENT_SAMPLES = 300.0, 640, 1024
_PUBLISHED_WINDOW_S, _PUBLISHED_SEGMENT_SAMPLES = 3600.0, 1228  # 615 frequencies
_PUBLISHED_DEVIATIONS = 3.0
_FOLDS = {"default": 4, "paper": 7}  # one in seven is the published 14%


class Options(StrictModel):
    window_s: PositiveFloat | None = Field(
        None,
        description="The length of data that each score covers. Default: 5 min (1 h with --preset "
        "paper), and at most an eighth of the data.",
    )
    segment_s: PositiveFloat | None = Field(
        None,
        description="The length of each FFT segment. A longer one resolves finer frequencies. "
        "Default: up to 1024 samples (1228 with --preset paper).",
    )
    hop_s: PositiveFloat | None = Field(
        None,
        description="The time between scores. Default: a tenth of the window, and at most 1 min.",
    )
    stratify: str | None = Field(
        None,
        description="The --context channels whose whole range the data that is set aside for "
        "testing should cover. Default: those of wind and waves.",
    )
    steps: PositiveInt | None = Field(
        None,
        description="The number of training steps for each network. Default: chosen by the amount "
        "of data.",
    )


def train(job: Job) -> Trained:
    options = job.read_options(Options)
    weather = weather_channels(job, options.stratify)
    source, shape = _channels_and_window(job, options)
    sample = draw_sample(source, shape)
    parts = split(job, sample, weather, _FOLDS[job.preset], shape.hop_samples / source.rate_hz)

    model: Autoencoder
    steady_bins: list[int] = []
    if job.preset == "paper":
        model = fit_published(sample, parts, shape, options.steps, job.feedback)
        names, graphs = ["mse"], [Graph(model.export())] * _FOLDS["paper"]
    else:
        model, unseen = fit_bottlenecks(sample, parts, shape, options.steps, job.feedback)
        names, graphs = (
            ["mse", "band", "power", "shift"],
            [Graph(other.export()) for other in unseen],
        )
        steady_bins = find_steady_bins(sample)
        if 2 * len(steady_bins) < sample.spectra.shape[2]:
            names.append("no_lines")
    healthy = score_healthy(
        source, shape, sample, names, steady_bins, lambda hop: graphs[parts.fold_of(hop)]
    )
    settings = Settings(window=shape, steady_bins=steady_bins, allowances=healthy.allowances)
    bundle = job.draft(source.data, model.export(), settings, names)
    findings = _findings(shape, source.rate_hz, sample, parts)
    if job.preset == "paper":
        bundle, finding = _at_three_deviations(job, bundle, healthy, parts)
        findings.append(finding)
    else:
        bundle = calibrated(bundle, healthy.scored, job.budget, job.feedback)
        bundle = with_headroom(bundle, healthy.scored)
    source.note_live_gate(bundle)
    examples = sample.spectra[:: max(1, len(sample.spectra) // 16)]
    return Trained(bundle, SourceModel({"spectra": examples}, model.run), findings)


def _channels_and_window(job: Job, options: Options) -> tuple[OperatingData, WindowSettings]:
    source = OperatingData(job, job.channels)
    accelerometers = source.sensors("accelerometer")
    if job.channels is None and 0 < len(accelerometers) < len(source.names):
        others = ", ".join(name for name in source.names if name not in accelerometers)
        job.feedback.note(f"Left out, as not accelerometers: {others}. --channels can add them.")
        source = OperatingData(job, accelerometers)
    rate_hz, published = source.rate_hz, job.preset == "paper"
    usual = max(round((_PUBLISHED_WINDOW_S if published else _WINDOW_S) * rate_hz), _FEWEST_SAMPLES)
    wanted = round(options.window_s * rate_hz) if options.window_s else usual
    extent = source.extent(FEWEST_WINDOWS * wanted, wanted)
    source = source.without_still_channels(extent)
    samples = wanted
    if options.window_s is None:
        samples = min(wanted, extent.rows // FEWEST_WINDOWS, extent.longest_run_rows)
    longest_segment = _PUBLISHED_SEGMENT_SAMPLES if published else _SEGMENT_SAMPLES
    shape = window_settings(samples, rate_hz, longest_segment, options.segment_s, options.hop_s)
    if samples < wanted:
        job.feedback.note(
            f"The data is short, so the window is {_window_text(shape, rate_hz)} instead of "
            f"{duration_text(wanted / rate_hz)}."
        )
    return source, shape


def _window_text(shape: WindowSettings, rate_hz: float) -> str:
    return duration_text((shape.segments + 1) * shape.segment_samples / 2 / rate_hz)


def _at_three_deviations(
    job: Job, bundle: Bundle, healthy: Healthy, parts: Split
) -> tuple[Bundle, str]:
    if job.false_alarms_per_day is not None:
        job.feedback.note(
            "This preset sets its threshold by the published rule, so --false-alarms has no "
            "effect. To apply it, run 'rigwatch calibrate' on the model."
        )
    errors = np.concatenate([part.statistics["mse"] for part in healthy.scored])
    trained, unseen = errors[parts.hops[parts.folds != 0]], errors[parts.hops[parts.folds == 0]]
    threshold = float(trained.mean() + _PUBLISHED_DEVIATIONS * trained.std())
    calibration = Calibration(
        method="mean plus 3 standard deviations of the training error",
        healthy_s=np.isfinite(errors).sum() * healthy.scored[0].stride / bundle.manifest.rate_hz,
    )
    return (
        bundle.changed(thresholds={"mse": threshold}, calibration=calibration),
        "Of the seventh of the data that was set aside for testing, "
        f"{np.mean(unseen < threshold):.1%} is below the threshold.",
    )


def _findings(shape: WindowSettings, rate_hz: float, sample: Sample, parts: Split) -> list[str]:
    strata = plain(", ".join(parts.stratified_on))
    return [
        f"The window is {_window_text(shape, rate_hz)}, scored every "
        f"{duration_text(shape.hop_samples / rate_hz)}, with {sample.spectra.shape[2]} frequencies "
        f"{rate_hz / shape.segment_samples:.3g} Hz apart.",
        f"It learnt from {len(sample.hops):,} of the data's {sample.full_count:,} windows. The "
        f"test data was picked {f'to cover the range of {strata}' if strata else 'at random'}.",
    ]
