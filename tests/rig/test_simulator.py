import numpy as np
import pytest

from rigwatch.simulate.rig import Options, Rig


def losing_its_generator(seed=0, at_s=5.0, **settings):
    rig = Rig(Options(fault="generator-loss", fault_at_s=at_s, seed=seed, **settings))
    rig.advance(round(at_s * rig.options.rate_hz))
    return rig


def test_without_its_generator_a_blade_strikes_in_about_3_7_s():
    delays_s = []
    for seed in range(12):
        rig = losing_its_generator(seed, at_s=5.0 + 5 * seed)
        rig.advance(4000)
        delays_s.append(rig.struck_at_s - rig.options.fault_at_s)
    assert np.median(delays_s) == pytest.approx(3.7, abs=0.3)


@pytest.mark.parametrize(("delay_s", "saved"), [(0.1, True), (1.5, True), (6.0, False)])
def test_a_stop_in_time_saves_it(delay_s, saved):
    rig = losing_its_generator()
    rig.advance(round(delay_s * 200))
    rig.stop()
    rig.advance(4000)
    assert (rig.struck_at_s is None) == saved
    assert (rig.speed_rpm < 70) == saved


@pytest.mark.parametrize("speed_rpm", [75, 128])
def test_when_healthy_it_holds_its_speed_and_its_loads_balance(speed_rpm):
    recording = Rig(Options(speed_rpm=speed_rpm)).advance(12_000)
    mean = dict(zip(recording.channels, recording.values.mean(axis=0), strict=True))
    assert len(recording.times) == 12_000
    assert mean["RotSpeed"] == pytest.approx(speed_rpm, rel=0.01)
    assert mean["My"] == pytest.approx(mean["Fx"] * 1.8 - 2.8 * 9.81 * 0.1, rel=0.01)
    assert mean["Mx"] == pytest.approx(mean["RotTorq"], rel=0.02)


def test_a_seed_gives_the_same_run_however_it_is_stepped():
    whole, stepped = Rig(Options(seed=3)), Rig(Options(seed=3))
    parts = [stepped.advance(count).values for count in (1, 7, 92)]
    np.testing.assert_array_equal(np.concatenate(parts), whole.advance(100).values)


def recorded(duration_s=40, **options):
    return Rig(Options(**options)).advance(200 * duration_s)


def test_it_spins_up_and_follows_its_commands():
    run = recorded(50, spin_up_s=10, to_speed_rpm=105, to_wind_m_s=4.2, change_at_s=25)
    speeds_rpm = run.column("RotSpeed")
    assert speeds_rpm[[0, 4000, 9000]] == pytest.approx([17, 85, 105], abs=1.5)
    assert run.between(40, None).column("Fx").mean() > 1.3 * run.between(15, 25).column("Fx").mean()
    assert not run.column("fault").any()


def test_waves_arrive_and_shake_the_tower_at_their_period():
    calm, rough = recorded(), recorded(wave_height_m=0.15, wave_period_s=2.0)
    added_n = rough.column("Fx") - calm.column("Fx")
    assert not added_n[:2000].any()
    assert np.abs(np.fft.rfft(added_n[4000:])).argmax() / 20 == pytest.approx(0.5)


@pytest.mark.parametrize("rise_s", [0.2, 3.0])
def test_a_fade_takes_its_rise_time_and_ends_in_a_strike(rise_s):
    rig = Rig(Options(fault="generator-fade", fault_at_s=5, rise_s=rise_s))
    torque_nm = rig.advance(4000).column("RotTorq")
    assert torque_nm[round(200 * (5 + rise_s / 2))] > 0.4
    assert torque_nm[round(200 * (5.1 + rise_s))] < 0.1
    assert rig.struck_at_s is not None


@pytest.mark.parametrize(
    ("fault", "measure", "factor"),
    [
        ("growing-imbalance", lambda run: run.column("Fy").std(), 11),
        ("pitch-runaway", lambda run: run.column("Fx").mean(), 1.8),
        (
            "loose-mount",
            lambda run: np.abs(np.fft.rfft(np.diff(run.column("Fx"), 2)))[70:160].argmax() + 70,
            0.65,
        ),
    ],
)
def test_each_fault_that_builds_changes_what_it_should(fault, measure, factor):
    healthy, faulty = recorded(), recorded(fault=fault, fault_at_s=10)
    assert abs(faulty.values[2001, :8] - healthy.values[2001, :8]).max() < 0.05
    after = [measure(run.between(20, None)) for run in (faulty, healthy)]
    assert after[0] / after[1] == pytest.approx(factor, rel=0.15)
