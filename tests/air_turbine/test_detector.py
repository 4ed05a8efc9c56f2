from dataclasses import replace

import numpy as np
import pytest

from rigwatch.backtest.inputs import input_columns
from rigwatch.detect.registry import make_detector
from rigwatch.detect.sea_state_gmm.intervals import Intervals
from rigwatch.detect.sea_state_gmm.settings import IntervalSettings
from rigwatch.errors import InputError
from rigwatch_training import trainer
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback, Job
from tests.air_turbine.made_up import QUICK, changed, machine, weakened
from tests.support.signals import job_of, recording_of, replayed

KIND = "sea-state-gmm"
HOUR_S = 3600
CHANNELS = ["speed", "power", "Hs", "Tp"]


def train(recording, channels=CHANNELS, preset="default", budget=None, **options):
    """Return the bundle and its notes."""
    job = job_of(KIND, [recording], channels=channels, preset=preset, options=QUICK | options)
    job = replace(job, false_alarms_per_day=budget)
    return trainer.train(job).bundle, " ".join(job.feedback.notes)


def notices(result):
    return [n.detector.partition("/")[2] for n in result.notices if n.detector.startswith(KIND)]


@pytest.fixture(scope="module")
def conditional():
    return train(machine(0, 100))[0]


@pytest.fixture(scope="module")
def paper():
    return train(machine(0, 100), preset="paper")[0]


@pytest.fixture
def run():
    return machine(1, 4, hs_m=(3.0, 3.5))


def test_interval_features_are_the_mean_and_rms_of_the_complete_rows():
    values = np.random.default_rng(0).normal(5, 2, (250, 2))
    values[120:130, 1] = np.nan
    settings = IntervalSettings(hop_samples=25, hops=4, min_valid_share=0.75)
    ends, summary = Intervals(settings, np.array([True, True])).push(values)
    assert ends.tolist() == list(range(97, 250, 25))
    complete = np.r_[values[48:120], values[130:148]]
    np.testing.assert_allclose(summary.means[2], complete.mean(axis=0))
    np.testing.assert_allclose(summary.rms[2], complete.std(axis=0))
    assert summary.valid_shares[2].tolist() == [0.9, 0.9]


@pytest.mark.parametrize("hops", [1, 10])
def test_a_record_a_hair_short_keeps_its_last_interval(hops):
    settings = IntervalSettings(hop_samples=3000 // hops, hops=hops, min_valid_share=0.75)
    ends, _ = Intervals(settings, np.array([True])).push(np.ones((5990, 1)))
    assert ends[-1] - ends[0] == 3000


def test_only_the_sea_state_reveals_a_turbine_that_works_as_in_a_calmer_sea(conditional, run):
    faulty = weakened(run, run.times >= 2 * HOUR_S)
    (event,) = replayed(faulty, conditional).events
    assert 0 < event.start_s - 2 * HOUR_S <= 300
    assert event.evidence.details["mean"] < 0.8 * event.evidence.details["expected"]
    unconditional, notes = train(machine(0, 100), ["speed", "power"])
    assert "No channel tells the sea state" in notes
    assert not replayed(faulty, unconditional).events


def test_lost_context_is_a_notice_and_the_unconditional_model_keeps_watch(conditional, run):
    lost = changed(run, run.times >= HOUR_S, Hs=np.nan)
    result = replayed(lost, conditional)
    assert (notices(result), result.events) == (["no-context"], [])
    assert 0 < result.notices[0].start_s - HOUR_S <= 330
    (event,) = replayed(changed(lost, run.times >= 2 * HOUR_S, power=1.0), conditional).events[:1]
    assert (event.detector, event.evidence.details["context"]) == (KIND, "missing")


@pytest.mark.parametrize("model", ["conditional", "paper"])
def test_a_few_odd_samples_in_an_interval_are_a_notice_and_no_fault(request, model, run):
    idle = (run.times >= HOUR_S) & (run.times < 2 * HOUR_S)
    burst = np.abs(run.times - 1.5 * HOUR_S) <= 10
    run = changed(run, burst, speed=3200.0, power=-1.5).with_channel("mode", "", ~idle | burst)
    result = replayed(run, request.getfixturevalue(model), gate="mode = 1")
    assert not result.events
    assert set(notices(result)) == {"few-samples"}
    assert np.isnan(result.score[burst]).all()
    assert np.isfinite(result.score[run.times >= 2 * HOUR_S + 600]).all()


@pytest.mark.parametrize("missing", [7, 100, 1001])
def test_a_skipped_gap_equals_as_many_missing_rows(conditional, run, missing):
    values = input_columns(run, conditional.manifest.channels)
    skipping, filling = make_detector(conditional), make_detector(conditional)
    for detector in (skipping, filling):
        detector.score(run.times[:100], values[:100])
    skipping.skip(missing)
    filling.score(run.times[:missing], np.full((missing, 4), np.nan))
    after = [d.score(run.times[100:200], values[100:200]).score for d in (skipping, filling)]
    np.testing.assert_array_equal(*after)


def test_a_sea_beyond_the_training_is_a_notice_and_no_fault():
    bundle, _ = train(machine(0, 100, hs_m=(0.5, 2.5)))
    result = replayed(machine(1, 4, hs_m=(3.5, 4.0)), bundle)
    assert (notices(result), result.events) == (["unseen-context"], [])


def test_the_paper_preset_alarms_below_a_log_likelihood_of_minus_50(paper, run):
    assert paper.manifest.preprocessing["classes"]["edges_kw_m"] == [5, 15, 25, 40]
    result = replayed(changed(run, run.times >= HOUR_S, power=lambda p: 0.6 * p), paper)
    log_likelihood = result.traces[KIND].statistics["log_likelihood"]
    assert (log_likelihood < -50).any()
    np.testing.assert_array_equal(result.score >= 1, log_likelihood <= -50)


@pytest.mark.parametrize("budget", [None, 1.0])
def test_a_class_with_too_few_intervals_uses_the_unconditional_model(budget):
    bundle, notes = train(machine(0, 60, hs_m=(1.4, 2.2)), preset="paper", budget=budget)
    assert "The class 0 to 5 kW/m has 0 intervals" in notes
    assert ("surprise" in bundle.manifest.thresholds) == (budget is None)
    run = machine(1, 2, hs_m=(1.6, 1.8))
    calm, blind = (replayed(changed(run, slice(None), Hs=hs), bundle) for hs in (0.5, np.nan))
    assert notices(calm) == ["unseen-context"]
    np.testing.assert_array_equal(calm.score, blind.score)
    assert calm.scored_count


def test_any_channel_can_be_the_context(run):
    def renamed(recording):
        return replace(recording, channels=("speed", "power", "pressure", "wind", "other"))

    bundle, _ = train(renamed(machine(0, 100)), ["speed", "power"], context="wind")
    assert [c.role for c in bundle.manifest.channels] == ["signal", "signal", "context"]
    assert not replayed(renamed(run), bundle).events
    assert replayed(renamed(weakened(run, run.times >= HOUR_S)), bundle).events


def test_a_swinging_channel_is_taken_by_its_rms_and_still_watched():
    bundle, notes = train(machine(0, 40, rate_hz=1.0), ["speed", "power", "pressure"])
    assert bundle.manifest.preprocessing["by_rms"] == [False, False, True]
    assert "The RMS of pressure stands in" in notes
    run = machine(1, 1, hs_m=(2.0, 2.5), rate_hz=1.0)
    assert not replayed(changed(run, slice(None), pressure=lambda p: p + 900), bundle).events
    assert replayed(changed(run, slice(None), pressure=lambda p: p * 1.6), bundle).events
    (event,) = replayed(changed(run, slice(None), power=lambda p: p * 0.6), bundle).events
    assert event.evidence.channels[0] == "power"


def test_with_no_channels_named_it_leaves_out_modes_and_empty_channels():
    recording = machine(0, 30)
    recording = recording.with_channel("mode", "", recording.times > 900)
    recording = recording.with_channel("spare", "", np.full(len(recording.times), np.nan))
    bundle, notes = train(recording, None)
    assert bundle.manifest.channel_names == ("speed", "power", "pressure", "Hs", "Tp")
    assert "mode, spare" in notes


def test_an_invalid_reading_in_training_is_left_out(run):
    bundle, notes = train(changed(machine(0, 100), 5000, power=-9999.0))
    assert "1 impossible value of power" in notes
    assert replayed(changed(run, slice(None), power=lambda p: 0.6 * p), bundle).events


@pytest.mark.parametrize(("rate_hz", "rows"), [(200.0, 12_000), (1 / 600, 2000)])
def test_it_fits_its_interval_to_short_or_slow_data(rate_hz, rows):
    speed, noise = np.random.default_rng(0).normal(10, 1, (2, rows))
    recording = recording_of(rate_hz, speed=speed, power=2 * speed + 0.1 * noise)
    bundle, notes = train(recording, None)
    assert ("too short for 60 intervals" in notes) == (rate_hz > 1)
    assert len(replayed(recording, bundle).events) <= rows / rate_hz / 86_400
    faulty = changed(recording, slice(rows // 2, None), power=lambda p: p * 0.9)
    assert replayed(faulty, bundle).alarmed[rows * 2 // 3 :].all()


def test_it_can_be_recalibrated_with_or_without_context(conditional):
    before = conditional.manifest.thresholds
    for channels in (CHANNELS, CHANNELS[:2]):
        sources = Sources([machine(2, 100).select(channels)])
        after = trainer.recalibrate(conditional, sources, None, Feedback()).bundle.manifest
        assert after.thresholds != before
        assert after.thresholds == pytest.approx(before, rel=0.5)


def test_the_plots_show_the_blamed_channel_against_time_and_the_sea(conditional, run):
    faulty = weakened(run, run.times >= HOUR_S)
    values = input_columns(faulty, conditional.manifest.channels)
    detector = make_detector(conditional)
    history, by_sea, _ = detector.figures(run.times, values, len(values) - 1)
    assert history.lines["measured"][1][-1] < 0.8 * history.lines["expected"][1][-1]
    assert by_sea.x_label == "Mean Hs"
    assert by_sea.points["this interval"][0] == pytest.approx(run.column("Hs")[-1])
    assert detector.figures(run.times[:5], values[:5], 4) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"context": "Hz"}, "Did you mean 'Hs'"),
        ({"context": "speed,power"}, "nothing to judge"),
        ({"rms": "powr"}, "Did you mean 'power'"),
        ({"families": "VVW"}, "no family 'VVW'"),
        ({"flux_edges": "15,5"}, "must rise"),
        ({"flux_edges": "5,15", "context": "Hs"}, "two context channels"),
        ({"interval_s": "86400"}, "has 0 intervals"),
        ({"log_likelihood": "-25", "budget": 1.0}, "Give one"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        train(machine(0, 8), **options)


def test_a_gate_that_never_opens_is_explained():
    with pytest.raises(InputError, match="gate"):
        trainer.train(Job(KIND, Sources([machine(0, 8)], gate="Hs > 9")))
