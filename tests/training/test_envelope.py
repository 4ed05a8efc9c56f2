"""The envelope on made-up loads: what must trip it, and what must not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from rigwatch.errors import InputError
from rigwatch.pipeline.settings import DetectorSettings, HealthSettings, Model
from rigwatch_training import trainer
from tests.support.signals import job_of, recording_of, replayed, trained, waves

NO_CHECKS = HealthSettings(flatline="off", clipping="off", dropout="off", outside_range="off")


def run_of(seed, duration_s=30.0, rate_hz=100.0):
    """Waves on two loads and on a level, a speed, and a large steady weight."""
    run, noise = waves(seed, duration_s, rate_hz), np.random.default_rng(seed).normal
    run = run.with_channel("Speed", "rpm", 85 + noise(0, 0.3, len(run.times)))
    return run.with_channel("Weight", "N", -500 + noise(0, 2, len(run.times)))


@cache
def envelope(rate_hz=100.0):
    return trained("envelope", [run_of(seed, rate_hz=rate_hz) for seed in range(3)])


def changed(run, channel, change):
    values = run.values.copy()
    values[:, run.index(channel)] = change(run.column(channel), run.times)
    return replace(run, values=values)


def without(run, first_s, until_s):
    return run.rows((run.times < first_s) | (run.times >= until_s))


def trips(run, bundle=None, **settings):
    return replayed(run, bundle or envelope(), health=NO_CHECKS, **settings).events


def creep(times, first_s=5.0, length_s=20.0):
    return np.clip((times - first_s) / length_s, 0, 1)


def test_a_reading_beyond_its_bound_trips_on_the_third_sample_and_says_so_plainly():
    (trip,) = trips(changed(run_of(5, 2), "Speed", lambda v, _: 0 * v + 157))
    assert trip.start_s == 0.02
    assert trip.sentence == "Speed is 157 rpm; healthy runs stayed under 85.7."


def test_it_tells_of_a_runaways_peak_and_not_of_the_run_down_after_it():
    def speed(_, times):
        return np.interp(times, [0, 5, 8, 9, 12], [85, 85, 160, 160, -300])

    trip = trips(changed(run_of(5, 15), "Speed", speed))[0]
    assert trip.evidence.details["value"] == pytest.approx(160, abs=1)


def test_it_trips_on_the_second_sample_after_a_hole():
    run = changed(run_of(5), "Speed", lambda v, t: v + 90 * (t > 10.5))
    assert trips(without(run, 10, 13))[0].start_s == pytest.approx(13.01)


@pytest.mark.parametrize("rate_hz", [10.0, 100.0, 1000.0])
@pytest.mark.parametrize("channel", ["Fx", "My", "Speed", "Weight"])
@pytest.mark.parametrize("length_s", [2.0, 60.0])
def test_a_channel_that_grows_threefold_trips_by_the_time_it_has_about_doubled(
    rate_hz, channel, length_s
):
    run = run_of(5, length_s + 10, rate_hz)
    trip = trips(
        changed(run, channel, lambda v, t: v * (1 + 2 * creep(t, 5, length_s))), envelope(rate_hz)
    )[0]
    assert trip.evidence.channels[0] == channel
    # The swell and the chop crest together only every few seconds.
    assert 5 < trip.start_s < 5 + 0.55 * length_s + 3 / rate_hz + 2.5 * (channel == "Fx")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_push_on_a_large_load_trips_even_if_a_hole_hides_its_start(sign):
    run = changed(run_of(5), "Weight", lambda v, t: v + sign * 25 * creep(t, 10, 2))
    (trip,) = trips(without(run, 9, 15))
    assert 15 <= trip.start_s < 15.1
    assert 25 <= trip.evidence.details["moved"] < 25 + 7.2  # the push, and the healthy swing
    assert trip.sentence.endswith("healthy runs moved by at most 7.11.")


def ringing(size):
    def change(values, times):
        since_s = np.maximum(times - 10.03, 0)
        return values + size * np.exp(-since_s / 0.03) * np.sin(2 * np.pi * 21 * since_s)

    return change


HARMLESS = {
    "a wild reading": ("Speed", lambda v, t: np.where(t == 10, 1e9, v)),
    "a wild first reading": ("Fx", lambda v, t: np.where(t == 0, -1e9, v)),
    "a knock": ("Fx", ringing(25)),
    "a knock on a steady load": ("Weight", ringing(200)),
    "a new zero": ("Fx", lambda v, _: v + 4),
    "a new zero the other way": ("Fy", lambda v, _: v - 3),
    "a new zero of a steady load": ("Weight", lambda v, _: v + 150),
    "a faster run": ("Speed", lambda v, _: 1.6 * v),
    "a slower run": ("Speed", lambda v, _: 0.3 * v),
    "a start from rest": ("Speed", lambda v, t: v * creep(t)),
    "larger waves": ("Fx", lambda v, _: 1.6 * v),
    "waves that build": ("Fy", lambda v, t: 1.6 * v * creep(t)),
}


@pytest.mark.parametrize("case", HARMLESS)
@pytest.mark.parametrize("first_s", [0.0, 0.3, 0.55])
def test_it_is_no_nuisance_wherever_in_a_wave_the_feed_begins(case, first_s):
    assert trips(changed(run_of(5), *HARMLESS[case]).between(first_s, None)) == []


def test_a_sensor_that_drifts_for_hours_is_no_fault():
    run = changed(run_of(5, 3600, 10), "Weight", lambda v, t: v + 20 * t / 3600)
    assert trips(run, envelope(10.0)) == []


def test_a_channel_that_drifted_in_short_training_runs_may_go_on_drifting():
    def warming(run):
        return changed(run, "Weight", lambda v, t: v + 1.5 * t)

    bundle = trained("envelope", [warming(run_of(seed, 20)) for seed in range(3)])
    assert trips(warming(run_of(5, 120)), bundle) == []


@pytest.mark.parametrize(("pause_s", "count"), [(20, 1), (40, 0)])
def test_after_a_long_pause_the_rig_may_have_a_new_zero(pause_s, count):
    run = changed(run_of(5, 60), "Weight", lambda v, t: v + 60 * (t > 11))
    assert len(trips(without(run, 10, 10 + pause_s))) == count


def test_a_rig_that_is_set_up_while_disarmed_has_a_new_zero():
    run = changed(run_of(5), "Weight", lambda v, t: v + 60 * (t > 11))
    run = run.with_channel("run", "", (abs(run.times - 11) > 1) * 1.0)
    assert all(trip.end_s <= 12 for trip in trips(run, arm_when="run = 1"))


def test_a_change_ends_once_the_rig_is_steady_but_an_excess_lasts():
    (fell,) = trips(changed(run_of(5), "Speed", lambda v, t: v * (t < 10)))
    (rose,) = trips(changed(run_of(5), "Speed", lambda v, t: v + 90 * (t > 10)))
    assert fell.end_s < 17
    assert rose.end_s > 29.9


def test_an_on_delay_holds_a_change_back_and_does_not_hide_it():
    model = Model(envelope(), DetectorSettings(on_delay_s=2))
    (trip,) = trips(changed(run_of(5), "Weight", lambda v, t: v + 60 * (t > 10)), model)
    assert 12 < trip.start_s < 12.3


def test_with_a_channel_missing_the_others_still_trip_but_vouch_for_nothing():
    run = changed(run_of(5), "Fx", lambda v, t: np.where(t > 5, np.nan, v))
    result = replayed(changed(run, "Speed", lambda v, t: v + 90 * (t > 10)), envelope())
    assert np.isnan(result.score[(run.times > 5) & (run.times < 10)]).all()
    assert [e.evidence.channels[0] for e in result.events if e.detector == "envelope"] == ["Speed"]


def test_one_erratic_channel_widens_only_its_own_bounds():
    runs = [run_of(seed) for seed in range(3)]
    job = job_of("envelope", [*runs[:2], changed(runs[2], "Fx", lambda v, _: 5 * v)])
    before, after = (b.manifest.preprocessing for b in (envelope(), trainer.train(job).bundle))
    for key in ("size_bounds", "move_bounds"):
        assert after[key][0] > 8 * before[key][0]
        assert after[key][1:] == pytest.approx(before[key][1:])
    assert any("took Fx over 2 times as far" in note for note in job.feedback.notes)


@pytest.mark.parametrize(
    ("name", "unit", "is_bounded"),
    [
        ("Heading", "deg", False),
        ("yaw", "", False),
        ("mag_x", "", False),
        ("CarriagePos", "m", False),
        ("altitude", "", False),
        ("z", "m", False),
        ("Winding", "degC", False),
        ("yaw_rate", "", True),
        ("YawBrMxp", "kN·m", True),
        ("position_error", "mm", True),
        ("Heave", "m", True),
    ],
)
def test_what_a_healthy_rig_may_take_anywhere_is_bounded_only_on_request(name, unit, is_bounded):
    run = run_of(0).select(["Fx", "Fy"])
    run = replace(run, channels=("Fx", name), units=("N", unit))
    assert (name in trained("envelope", [run]).manifest.channel_names) == is_bounded
    assert name in trained("envelope", [run], channels=run.channels).manifest.channel_names


def test_a_second_clock_is_not_bounded():
    run = run_of(0)
    run = run.with_channel("stamp", "", run.times + 0.123)
    assert "stamp" not in trained("envelope", [run]).manifest.channel_names


def test_fifteen_seconds_of_seventy_channels_give_no_false_stop_and_see_a_push():
    def arm(seed):
        random, times = np.random.default_rng(seed), np.arange(1500) / 100
        phases = 0.2 * np.arange(1, 71) * times[:, None] / 7 + random.uniform(0, 7, 70)
        joints = 3 * np.arange(70) + np.sin(2 * phases) + random.standard_t(5, phases.shape) / 20
        return recording_of(100, **{f"c{n}": column for n, column in enumerate(joints.T)})

    bundle = trained("envelope", [arm(0)])
    assert [trip for seed in range(1, 10) for trip in trips(arm(seed), bundle)] == []
    pushed = changed(arm(10), "c40", lambda v, t: v + 8 * creep(t, 7, 0.3) * (t < 8))
    assert 7 < trips(pushed, bundle)[0].start_s < 7.5


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (run_of(0, 0.2), "needs 0.3 s in a row"),
        (recording_of(100, pos=np.sin(np.arange(999))), r"says nothing .* pos \(a position\)"),
    ],
)
def test_data_that_cannot_be_bounded_is_explained(run, message):
    with pytest.raises(InputError, match=message):
        trained("envelope", [run])
