import numpy as np
import pytest

from rigwatch.detect.bundle import save_bundle
from rigwatch.errors import InputError
from rigwatch.pipeline.settings import DetectorSettings, Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings.fleet import of_asset
from rigwatch_training import trainer
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.job import Feedback
from tests.scada.site import DAY_ROWS, changed, lost, points, turbines, windy
from tests.support.model_site import Site, config_of
from tests.support.signals import job_of, recording_of, replayed, trained

ASSETS = ("T1", "T2", "T3")
CAUTIOUS = {"false_alarms_per_day": 0.01}


@pytest.fixture(scope="module", params=["normal-behaviour", "drift"])
def bundle(request):
    return trained(request.param, [turbines(90, 0, 3, upsets_per_day=0)], **CAUTIOUS)


def hot(values):
    return values + 40


def point_of(bundle, asset, part):
    kind = bundle.manifest.kind
    return f"{kind}:{asset}" + f"/{part}" * (kind == "normal-behaviour")


def test_a_second_failure_is_not_hidden_by_the_first(bundle):
    faulty = changed(changed(windy(8, 3, 3), "T3/oil", 2, hot), "T1/bearing", 5, hot)
    result, kind = replayed(faulty, bundle), bundle.manifest.kind
    assert points(result) == [point_of(bundle, "T3", "gearbox"), point_of(bundle, "T1", "bearings")]
    assert [e.evidence.channels[0] for e in result.events] == ["T3/oil_temp", "T1/bearing_temp"]
    assert [e.evidence.details["turbine"] for e in result.events] == ["T3", "T1"]
    assert [own.alarmed[-1] for own in result.traces[kind].assets.values()] == [True, False, True]


def test_a_turbine_scores_as_it_would_alone_but_for_the_weather_in_its_temperatures(bundle):
    farm, kind = windy(4, 3, 3), bundle.manifest.kind
    alone = replayed(of_asset(farm, "T2", ASSETS), bundle.member("T2")).traces[kind]
    together = replayed(farm, bundle).traces[kind]
    if kind == "drift":
        together = together.assets["T2"]
    else:
        alone, together = alone.components["output"], together.components["T2/output"]
    assert np.isfinite(alone.score).any()
    np.testing.assert_allclose(together.score, alone.score)


def test_a_silent_turbine_is_one_alarm_and_blinds_no_other(bundle):
    faulty = changed(changed(windy(8, 3, 3), "T2/", 1, lost), "T1/bearing", 5, hot)
    result = replayed(faulty, bundle)
    assert points(result) == ["dropout:T2", point_of(bundle, "T1", "bearings")]
    assert result.events[0].evidence.details["problem"] == "No data from T2"


def test_a_frozen_turbine_is_one_sensor_alarm(bundle):
    faulty = changed(windy(8, 3, 3), "T2/", 1, lambda values: values[0])
    assert [p for p in points(replayed(faulty, bundle)) if "flatline" in p] == ["flatline:T2"]


def test_a_single_lost_sensor_keeps_its_own_alarm(bundle):
    faulty = changed(changed(windy(4, 3, 3), "T2/oil", 1, lost), "T2/", 2, lost, 3)
    assert points(replayed(faulty, bundle)) == ["dropout:T2/oil_temp", "dropout:T2"]


def test_a_shared_stop_is_unguarded_while_any_turbine_is_unscored(bundle):
    farm = changed(windy(4, 3, 3), "T2/", 2, lost)
    assert np.isfinite(replayed(farm, bundle).score[-DAY_ROWS:]).all()
    stopping = Model(bundle, DetectorSettings(action="stop"))
    assert np.isnan(replayed(farm, stopping).score[-DAY_ROWS:]).all()


def test_a_fleet_can_be_recalibrated(bundle):
    sources = Sources([turbines(60, 5, 3, upsets_per_day=0)])
    after = trainer.recalibrate(bundle, sources, 1.0, Feedback()).bundle.manifest
    assert after.thresholds["worst"] < bundle.manifest.thresholds["worst"]
    assert 0 < after.calibration.replayed_in_alarm <= 0.01


def test_the_name_of_the_detector_shelves_each_turbine(bundle, tmp_path, cleanup):
    save_bundle(bundle, tmp_path / "model")
    site = Site(config_of(detectors=[{"model": str(tmp_path / "model")}]))
    cleanup.callback(site.service.close)
    kind = bundle.manifest.kind
    answer = site.ask("shelve", alarm=kind, duration_s=60)
    parts = ("output", "bearings", "gearbox")
    assert {*answer["points"]} == {point_of(bundle, a, part) for a in ASSETS for part in parts}
    answer = site.ask("unshelve", alarm=f"{kind}:T2")
    assert {*answer["points"]} == {point_of(bundle, "T2", part) for part in parts}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("drift", {}),
        ("normal-behaviour", {}),
        ("sea-state-gmm", {}),
        ("kurtosis", {}),
        ("pca-lstm", {}),
        ("lstm-ae", {"updates": 1}),
    ],
)
@pytest.mark.long
def test_a_plain_channel_name_means_that_channel_of_every_turbine(kind, options):
    history = turbines(8, 0, 2, upsets_per_day=0)
    preset = "linear" if kind == "pca-lstm" else "default"
    bundle = trained(kind, [history], channels=["power", "WIND"], options=options, preset=preset)
    assert sorted(bundle.manifest.channel_names) == ["T1/power", "T1/wind", "T2/power", "T2/wind"]


def test_a_wrong_plain_name_is_answered_with_the_signals():
    with pytest.raises(InputError, match=r"No asset .* 'powr'\. Did you mean 'power'"):
        TrainingData(Sources([turbines(1, 0, 2)]), ["powr"])


def test_a_plain_gate_is_each_turbines_own():
    bundle = trained("drift", [turbines(90, 0, 2)], gate="power > 0", **CAUTIOUS)
    faulty = changed(changed(windy(8, 3, 2), "T1/oil", 2, hot), "T1/power", 5, lambda p: 0 * p - 5)
    own = replayed(faulty, bundle).traces["drift"].assets
    assert own["T1"].alarmed[2 * DAY_ROWS : 5 * DAY_ROWS].any()
    assert own["T1"].idle[5 * DAY_ROWS :].all()
    assert not own["T1"].alarmed[-1]
    assert np.isfinite(own["T2"].score[5 * DAY_ROWS :]).any()


def test_a_dead_turbine_is_left_out_with_a_note():
    job = job_of("normal-behaviour", [changed(turbines(40, 0, 3), "T2/", 0, lost)])
    assert [*trainer.train(job).bundle.manifest.members] == ["T1", "T3"]
    assert any(note.startswith("T2: Left out, and not watched") for note in job.feedback.notes)


def test_groups_can_be_kept_as_one_machine():
    bundle = trained("drift", [turbines(30, 0, 2, upsets_per_day=0)], fleet=False)
    assert not bundle.manifest.members
    assert len(bundle.manifest.channels) == 12


@pytest.mark.parametrize("is_fleet", [True, False])
def test_a_fleets_levels_are_forgotten_on_arming_and_outlast_a_reload(is_fleet):
    def farm(seed, rows, **more):
        noise = np.random.default_rng(seed).normal(10, 0.1, (4, rows))
        names = ("T1/load", "T1/speed", "T2/load", "T2/speed")
        return recording_of(10, **dict(zip(names, noise, strict=True)), **more)

    def pipeline():
        model = Model(bundle, DetectorSettings(action="stop"))
        return Pipeline("rig", [model], StreamSettings(arm_when="arm > 0"))

    bundle = trained("envelope", [farm(0, 3000)], fleet=is_fleet)
    manifest = bundle.manifest.members["T1"] if is_fleet else bundle.manifest
    run, first = farm(1, 400, arm=np.arange(400) >= 200), pipeline()
    run.values[195:, 0] += 1.5 * manifest.preprocessing["move_bounds"][0]
    steps = first.push(run.times, run.values)
    armed = [alarm for step in steps if step.is_armed for alarm in step.transitions]
    assert not [alarm for alarm in armed if alarm.action == "stop" and alarm.active]
    assert first.stops_a_bad_state

    levels, second = first.run_levels(), pipeline().watches[0].detector
    second.resume_run(levels)
    assert set(levels) == set(run.channels[:4])
    assert second.run_levels() == levels


def test_drift_watches_a_fleet_that_has_one_channel_an_asset():
    noise = np.random.default_rng(0).normal(size=(2, 3000))
    farm = recording_of(1 / 600, **{"T1/oil": 50 + noise[0], "T2/oil": 55 + noise[1]})
    bundle = trained("drift", [farm])
    farm.values[2500:, 1] += 8
    assert replayed(farm, bundle).events[-1].sentence.startswith("T2/oil has drifted")
