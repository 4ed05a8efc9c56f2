import tracemalloc

import numpy as np
import pytest
import torch

from benchmarks.quality.tower import FAULT_ROW, TDMS, TRAINING_ROWS, shifted
from rigwatch.backtest.inject import Fault, inject
from rigwatch.backtest.inputs import ContextFile
from rigwatch.detect.graph import Graph
from rigwatch.errors import InputError
from rigwatch.recordings import read_recording, write_recording
from rigwatch_training.cae import windows
from rigwatch_training.cae.networks import Bottleneck, Published
from rigwatch_training.cae.split import stratified_folds
from rigwatch_training.data import Sources
from rigwatch_training.export import check_export
from rigwatch_training.job import Feedback, Job, SourceModel
from rigwatch_training.operating import OperatingData
from rigwatch_training.trainer import recalibrate, train
from tests.support.outside import dataset
from tests.support.signals import recording_of, replayed, trained
from tests.tower.plant import events_of, ringing, without


@pytest.fixture(scope="module")
def real():
    whole = read_recording(dataset(TDMS))
    job = Job("cae", Sources([dataset(TDMS)], until_s=whole.times[TRAINING_ROWS]))
    return train(job).bundle, whole.rows(slice(TRAINING_ROWS, None))


@pytest.fixture(scope="module")
def bundle():
    return trained("cae", [ringing(0, 100_000)], options={"window_s": "60", "steps": "20"})


def test_a_real_tower_is_quiet_on_unseen_data(real):
    result = replayed(real[1], real[0])
    assert not result.events
    assert result.scored_count > 0.9 * len(real[1].times)


@pytest.mark.parametrize(("percent", "sign"), [(-5, "peaks lower"), (5, "peaks higher")])
def test_a_frequency_shift_on_a_real_tower_is_named(real, percent, sign):
    bundle, rest = real
    event = events_of(replayed(shifted(rest, percent, FAULT_ROW), bundle), "cae")[0]
    assert event.start_s >= rest.times[FAULT_ROW]
    assert event.evidence.details["sign"] == sign


def test_a_dead_sensor_on_a_real_tower_is_blamed(real):
    bundle, rest = real
    dead = inject(rest, Fault("dead", rest.channels[5], rest.times[FAULT_ROW]))
    (event,) = events_of(replayed(dead, bundle), "cae")
    assert event.evidence.channels == (rest.channels[5],)


def test_a_new_tone_is_traced_to_its_channel_and_band(bundle):
    recording = ringing(1, 12_000)
    recording.values[6000:, 1] += np.sin(2 * np.pi * 13 * recording.times[6000:])
    result = replayed(recording, bundle)
    (event,) = result.events
    assert event.evidence.channels == ("a1",)
    trace = result.traces["cae"]
    assert (
        12.5
        < trace.statistics["band_low_hz"][-1]
        < 13
        < trace.statistics["band_high_hz"][-1]
        < 13.5
    )
    spectrum, errors = trace.detector.figures(recording.times, recording.values, 11_000)
    hz, error = errors.lines["a1"]
    assert hz[error.argmax()] == pytest.approx(13, abs=0.3)
    assert spectrum.title == "Spectrum of a1"


def test_a_partly_filled_window_is_scored_without_false_alarms(bundle):
    results = [replayed(ringing(seed, 2400), bundle) for seed in range(1, 21)]
    assert not any(result.events for result in results)
    assert np.isfinite(results[0].score[800:]).all()
    assert events_of(replayed(ringing(1, 1000, hz=3.0), bundle), "cae")


def test_the_window_outlasts_a_short_gap_but_not_a_long_one(bundle):
    short, long = (replayed(without(ringing(1, 10_000), 100, 100 + s), bundle) for s in (20, 70))
    assert np.isfinite(short.score[4000:]).all()
    assert np.isnan(long.score[4000:4200]).all()
    assert not short.events + long.events


@pytest.mark.parametrize("network", [Bottleneck, Published])
@pytest.mark.parametrize("shape", [(18, 615), (1, 5), (2, 64), (3, 66), (7, 67)])
def test_any_shape_comes_back(network, shape):
    spectra = torch.from_numpy(np.random.default_rng(0).normal(size=(8, *shape))).float()
    model = network(spectra).eval()
    for parameter in model.parameters():
        parameter.data += 0.02
    assert model.run(spectra.numpy())["expected"].shape == spectra.shape
    check_export(Graph(model.export()), SourceModel({"spectra": spectra.numpy()}, model.run))


def test_every_fold_covers_all_the_weather():
    weather = np.random.default_rng(0).rayleigh(size=(448, 2))
    folds = stratified_folds(weather, 7, np.random.default_rng(0))
    storms = (weather > np.quantile(weather, 0.75, axis=0)).all(axis=1)
    assert np.ptp(np.bincount(folds[storms], minlength=7)) <= 1


def scada_sources(tmp_path, start_s=0.0):
    """The rig is faulty from 1150 to 1450 s, and its SCADA means show that late."""
    recording = ringing(0, 100_000)
    recording.values[46_000:58_000] = ringing(1, 12_000, hz=3.0).values
    rpm = np.array([15.0] * 11 + [8, 0, 0, 8] + [15] * 10)
    scada = recording_of(0.01, start_s=start_s + 100, rpm=rpm, wind_speed=np.arange(25))
    write_recording(tmp_path / "scada.csv", [scada])
    return Sources([recording], context=[ContextFile(tmp_path / "scada.csv")], gate="rpm > 5")


def test_a_scada_gate_selects_training_periods_and_stays_out_of_the_model(tmp_path):
    job = Job("cae", scada_sources(tmp_path), options={"window_s": "30", "steps": "20"})
    kept = [s.times[np.isfinite(s.values[:, 0])] for _, s in OperatingData(job, None).segments()]
    kept_s = np.concatenate(kept)
    assert len(kept_s) > 70_000
    assert not ((kept_s > 1150) & (kept_s < 1450)).any()
    result = train(job)
    assert result.bundle.manifest.gate is None
    assert "to cover the range of wind_speed" in result.card
    assert events_of(replayed(ringing(2, 4000, hz=3.0), result.bundle), "cae")


def test_a_scada_file_of_another_time_is_refused(tmp_path):
    with pytest.raises(InputError, match="covers the same times"):
        train(Job("cae", scada_sources(tmp_path, start_s=1e6)))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (100, {}, "longer recordings"),
        (5000, {"window_s": "120"}, "too few windows"),
        (5000, {"window_s": "10", "segment_s": "8"}, "several segments"),
        (5000, {"hop_s": "500"}, "no longer than the window"),
        (5000, {"stratify": "Hs"}, "--context"),
    ],
)
def test_impossible_settings_are_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        trained("cae", [ringing(0, rows)], options=options)


@pytest.mark.parametrize(("rate_hz", "rows"), [(1 / 600, 400), (1.0, 1000), (25_600.0, 100_000)])
@pytest.mark.parametrize("kind", ["cae", "kurtosis"])
def test_it_trains_with_no_options_at_any_rate(kind, rate_hz, rows):
    first, second = (recording_of(rate_hz, x=ringing(seed, rows, 1).values) for seed in (0, 1))
    result = replayed(second, trained(kind, [first]))
    assert result.scored_count > rows / 2
    budget = rows / rate_hz / 86_400  # one false alarm a day
    assert len(result.events) <= 2 * budget


@pytest.mark.long
def test_training_memory_does_not_grow_with_the_data(tmp_path, monkeypatch, bundle):
    monkeypatch.setattr(windows, "_MOST_SPECTRA", 64)
    path, recording = tmp_path / "part.parquet", ringing(0, 50_000)
    write_recording(path, [recording])
    peaks = []
    for count in (2, 8):
        tracemalloc.start()
        train(Job("cae", Sources([path] * count), options={"steps": "1"}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 2 * recording.values.nbytes, "of the six that were added"


def test_recalibrating_on_a_few_windows_keeps_the_headroom(real):
    bundle, rest = real
    again = recalibrate(bundle, Sources([rest]), None, Feedback()).bundle
    assert np.nanmax(replayed(rest, again).score) == pytest.approx(1 / 2.5, abs=0.05)
