from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from rigwatch.backtest.inject import Fault, inject
from rigwatch.errors import InputError
from rigwatch.timetext import parse_rate_per_day
from rigwatch_training import trainer
from rigwatch_training.calibration import folds, threshold_for
from rigwatch_training.data import Run, Sources
from rigwatch_training.job import Feedback
from rigwatch_training.tail import find_peaks
from tests.support.signals import job_of, replayed, waves


@pytest.mark.parametrize("memory", [1, 50])
def test_the_budget_holds_on_new_data_however_correlated_it_is(memory):
    """Thresholds from a stretch, for one alarm in ten such stretches, tried on a hundred."""
    random = np.random.default_rng(memory)

    def statistic(length):
        return np.abs(lfilter([1], [1, -(1 - 1 / memory)], random.normal(size=length)))

    future = find_peaks([statistic(2_000_000)], 20).heights
    thresholds = [threshold_for(find_peaks([statistic(20_000)], 20), 0.1)[0] for _ in range(20)]
    assert np.mean([(future > threshold).sum() for threshold in thresholds]) <= 10
    assert np.median(thresholds) < 1.25 * future[10]


def test_correlated_samples_count_as_fewer_peaks():
    noise = np.random.default_rng(0).normal(size=50_000)
    assert (
        len(find_peaks([lfilter([1], [1, -0.99], noise)], 1).heights)
        < len(find_peaks([noise], 1).heights) / 20
    )


@pytest.mark.parametrize("run_count", [1, 2, 5])
def test_every_row_is_held_out_once_and_never_from_its_own_model(run_count):
    runs = [
        Run("", np.arange(100.0) + 1000 * number, np.zeros((100, 1))) for number in range(run_count)
    ]
    seen = []
    for kept, held_out in folds(runs, 3):
        times = [time for run, rows in held_out for time in run.times[rows]]
        assert not set(times) & {time for run in kept for time in run.times}
        seen += times
    assert sorted(seen) == [time for run in runs for time in run.times]


def train_linear(recordings, **fields):
    job = job_of("pca-lstm", recordings, preset="linear", **fields)
    return trainer.train(job), " ".join(job.feedback.notes)


def test_a_looser_budget_lowers_the_threshold_and_short_data_is_called_so():
    strict, strict_notes = train_linear([waves(0, 120)])
    loose, loose_notes = train_linear(
        [waves(0, 120)], false_alarms_per_day=parse_rate_per_day("3/min")
    )
    assert loose.bundle.manifest.thresholds["E"] < strict.bundle.manifest.thresholds["E"]
    assert "too short to support the false-alarm budget, 1 a day: that takes 3 days" in strict_notes
    assert "too short" in strict.card
    assert not strict.bundle.manifest.calibration.budget_supported
    assert loose.bundle.manifest.calibration.budget_supported
    assert loose_notes == ""


def test_an_event_in_a_healthy_file_is_pointed_out():
    spoilt = inject(waves(2), Fault("spike", "Fx", 41.0))
    _, notes = train_linear([waves(0), waves(1), spoilt])
    assert notes.count("seems to hold an event") == 1
    assert "waves-2 seems to hold an event near 41 s" in notes


def test_recalibration_fits_a_rougher_rig_and_keeps_the_graph(waves_bundle):
    def rough(seed):
        recording = waves(seed, 120)
        knocks = np.random.default_rng(seed).standard_t(3, recording.values.shape)
        return replace(recording, values=recording.values + 0.02 * knocks)

    assert replayed(rough(5), waves_bundle).events
    bundle = trainer.recalibrate(
        waves_bundle, Sources([rough(3), rough(4)]), None, Feedback()
    ).bundle
    assert not replayed(rough(5), bundle).events
    assert bundle.onnx == waves_bundle.onnx
    assert [file.name for file in bundle.manifest.calibration_data] == ["waves-3", "waves-4"]


def test_the_model_cards_smallest_faults_are_about_what_it_catches_and_as_soon():
    result, _ = train_linear([waves(0)])
    assert "| One sample | 0.05 s | 0.25 s | 1 s | 3 s |" in result.card
    row = next(line for line in result.card.splitlines() if line.startswith("| Fy |"))
    for rise_s, cell in zip((0, 0.05, 0.25, 1, 3), row.split("|")[3:-1], strict=True):
        size, when = cell.split(",")

        def events(factor, rise_s=rise_s, size=size):
            fault = Fault(
                "step", "Fy", 30.0, size=factor * float(size), absolute=True, rise_s=rise_s
            )
            return replayed(inject(waves(1), fault), result.bundle).events

        delay_s = float(when.split()[1]) / (1000 if "ms" in when else 1) if "after" in when else 0
        assert 30 <= events(1.5)[0].start_s <= 30.1 + delay_s
        assert not events(0.4)


@pytest.mark.parametrize(
    ("text", "per_day"),
    [("1/day", 1), ("2/h", 48), ("1/8h", 3), ("7 per week", 1), ("1/2 days", 0.5), ("1/s", 86400)],
)
def test_budgets_are_read_as_people_write_them(text, per_day):
    assert parse_rate_per_day(text) == pytest.approx(per_day)


@pytest.mark.parametrize("text", ["0/day", "1", "1/fortnight", "-1/h", "1/0h"])
def test_a_senseless_budget_is_refused(text):
    with pytest.raises(InputError, match="such as 1/day"):
        parse_rate_per_day(text)
