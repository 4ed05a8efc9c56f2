"""Angles, counters, steady signals and states, through training, detectors, limits and gates."""

from dataclasses import replace

import numpy as np
import pytest

from rigwatch.detect.bundle import load_bundle
from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch.pipeline.grid import Grid
from rigwatch.pipeline.settings import Limit
from rigwatch.recordings import write_recording
from rigwatch.report.page import _figures
from rigwatch_training import trainer
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.job import Job
from tests.support.command import command
from tests.support.signals import recording_of, replayed, trained, waves

ROWS = np.arange(6000)
TIMES = ROWS / 100
PRESETS = {"pca-lstm": "linear", "drift": "default"}
either_detector = pytest.mark.parametrize("kind", PRESETS)


def noise(seed, size=0.02):
    return np.random.default_rng(seed + 99).normal(0, size, len(ROWS))


def with_yaw(seed, middle_deg, seam_deg=180):
    yaw = middle_deg + 4 * np.sin(0.5 * TIMES + seed) + noise(seed)
    return waves(seed).with_channel("Yaw", "deg", (yaw - seam_deg) % 360 + seam_deg - 360)


def stepped(recording, size):
    values = recording.values.copy()
    values[3000:, 0] += size
    return replace(recording, values=values)


def model(kind, runs, **fields):
    return trained(kind, runs, preset=PRESETS[kind], **fields)


def alarms(result):
    return [event for event in result.events if event.action != "notice"]


@pytest.mark.parametrize(
    ("name", "unit", "values", "kind"),
    [
        ("Yaw", "deg", 170 + noise(0), "angle"),
        ("Heading", "", (358 + 4 * np.sin(TIMES)) % 360, "angle"),
        ("Roll", "deg", 5 * np.sin(TIMES), "plain"),
        ("Oil temp", "deg", 60 + noise(0), "plain"),
        ("Theta", "rad", (-7 * TIMES) % (2 * np.pi), "rotation"),
        ("ch4", "", (97 * TIMES) % 360, "rotation"),
        ("Wind", "deg", np.cumsum(noise(0, 20)) % 360, "direction"),
        ("Pulses", "", 37 * ROWS % 65536, "counter"),
        ("Export", "kWh", 1e4 + np.cumsum(np.abs(noise(0))), "counter"),
        ("Load", "N", TIMES**2, "plain"),
        ("Water", "degC", 18.3 + 0.1 * (ROWS > 4000), "quantised"),
        ("Speed", "rpm", 900 + 350 * (ROWS // 1500), "setpoint"),
        ("TorqueRef", "Nm", 50 + 0.1 * (ROWS // 1500), "setpoint"),
        ("Mode", "", ROWS // 2000, "state"),
    ],
)
def test_a_channel_is_recognised(name, unit, values, kind):
    data = TrainingData(Sources([waves(0).with_channel(name, unit, values)]))
    assert [channel.kind for channel in data.describe()] == ["plain"] * 3 + [kind]


@either_detector
@pytest.mark.parametrize("seam_deg", [180, 360])
def test_an_angle_crosses_its_seam_with_no_event(kind, seam_deg):
    runs = [with_yaw(seed, seam_deg - 5 - seed, seam_deg) for seed in range(3)]
    bundle, crossing = model(kind, runs), with_yaw(5, seam_deg - 3.5, seam_deg)
    assert np.ptp(crossing.column("Yaw")) > 350
    limit = Limit(channel="Yaw", max_rate_per_s=100, min=seam_deg - 20, max=seam_deg + 20)
    assert replayed(crossing, bundle, limits=(limit,)).events == []
    crossing.values[3000:, 3] += 30
    events = replayed(crossing, bundle, limits=(limit,)).events
    assert {event.detector for event in events} == {kind, "limit"}


def test_the_user_can_overrule_a_kind(tmp_path):
    write_recording(tmp_path / "run.csv", [with_yaw(0, 170)])
    arguments = ("train", "drift", tmp_path / "run.csv", "-o", tmp_path / "m")
    assert "--treat 'Yaw=plain'" in command(*arguments).err
    angle = load_bundle(tmp_path / "m")
    assert command(*arguments, "--treat", "yaw=plain").status == 0
    plain = load_bundle(tmp_path / "m")
    assert [b.manifest.channels[3].kind for b in (angle, plain)] == ["angle", "plain"]
    assert "'Yaw'" in command(*arguments, "--treat", "Yaww=plain").err
    assert "angle" in command(*arguments, "--treat", "Yaw=angel").err


def test_two_detectors_share_an_angle_but_must_agree_on_a_rotation():
    def taking_yaw_as(detector, kind):
        sources = Sources([with_yaw(seed, 175 - seed) for seed in range(3)], kinds={"Yaw": kind})
        job = Job(detector, sources, preset=PRESETS[detector], measures_sensitivity=False)
        return trainer.train(job).bundle

    plain, crossing = taking_yaw_as("drift", "plain"), with_yaw(5, 176.5)
    assert replayed(crossing, plain, taking_yaw_as("pca-lstm", "angle")).events == []
    with pytest.raises(InputError, match="--treat 'Yaw=rotation'"):
        replayed(crossing, plain, taking_yaw_as("pca-lstm", "rotation"))


@either_detector
@pytest.mark.parametrize("rate_hz", [100, 50])
def test_a_rotors_angle_hides_no_step(kind, rate_hz):
    def run(seed):
        return waves(seed).with_channel("Azimuth", "deg", (73 * TIMES + noise(seed)) % 360)

    sources = Sources([run(0), run(1), run(2)], rate_hz=rate_hz)
    job = Job(kind, sources, preset=PRESETS[kind], measures_sensitivity=False)
    first, *_ = alarms(replayed(stepped(run(5), 1.5), trainer.train(job).bundle))
    assert (first.start_s, first.evidence.channels[0]) == (pytest.approx(31, abs=1.01), "Fx")


@either_detector
def test_a_tick_of_a_steady_channel_is_no_event_but_a_jump_is(kind):
    def run(seed, water):
        return waves(seed).with_channel("Water", "degC", water + 0 * TIMES)

    bundle = model(kind, [run(0, 18.3), run(1, 18.4), run(2, 18.3)])
    assert replayed(run(5, 18.4 + 0.1 * (TIMES > 30)), bundle).events == []
    assert alarms(replayed(run(5, 18.4 + 3 * (TIMES > 30)), bundle))


def test_a_reports_plots_get_a_rotation_as_the_detector_saw_it(monkeypatch):
    run = waves(0).with_channel("Azimuth", "deg", (73 * TIMES + noise(0)) % 360)
    result = replayed(run, model("drift", [run]))
    monkeypatch.setattr(result.traces["drift"].detector, "figures", lambda _t, values, _r: values)
    steps_deg = _figures(result, "drift", "", 30.0)[1:, 3]
    np.testing.assert_allclose(steps_deg, 0.73, atol=0.2)


def test_set_points_and_counters_are_watched_only_if_named():
    def run(seed, first_count):
        pulses = (first_count + np.cumsum(np.random.default_rng(seed).poisson(9, 6000))) % 65536
        recording = waves(seed).with_channel("Pulses", "", pulses)
        return recording.with_channel("Demand", "rpm", 900.0 + 300 * (ROWS // 2000))

    job = Job("drift", Sources([run(0, 0)]), measures_sensitivity=False)
    assert trainer.train(job).bundle.manifest.channel_names == ("Fx", "Fy", "My")
    assert "Pulses (a counter), Demand (a set point)" in " ".join(job.feedback.notes)
    bundle = model("pca-lstm", [run(0, 0), run(1, 0)], channels=["Fx", "Pulses"])
    limit = Limit(channel="Pulses", max_rate_per_s=5000)
    assert replayed(run(5, 40_000), bundle, limits=(limit,)).events == []


def test_a_limit_with_no_model_knows_an_angle_by_its_name_or_the_config():
    def events(name, **keys):
        run = recording_of(100, **{name: (97 * TIMES) % 360})
        limits = (Limit(channel=name, max_rate_per_s=200),)
        return replayed(run, rate_hz=100, limits=limits, **keys).events

    assert events("Rotor azimuth") == events("enc", kinds={"enc": "rotation"}) == []
    assert events("enc")
    assert events("Rotor azimuth", kinds={"Rotor azimuth": "plain"})


@pytest.mark.parametrize("kind", ["angle", "rotation", "counter"])
def test_the_size_of_the_blocks_changes_nothing(kind):
    values = (np.cumsum(np.abs(noise(0, 30)[:500])) % 360)[:, None]
    values[::37] = np.nan

    def pushed(size):
        grid = Grid(100, 1, channels=[Channel(name="x", kind=kind)])
        starts = range(0, 500, size)
        parts = (grid.push(TIMES[:500][at : at + size], values[at : at + size]) for at in starts)
        return np.concatenate([segment.values for part in parts for segment in part])

    np.testing.assert_allclose(pushed(1), pushed(500))


def test_a_new_zero_is_suggested_and_then_taken():
    runs, shifted = [waves(seed) for seed in range(3)], waves(5)
    shifted.values[:, 0] += 1
    [alarm] = alarms(replayed(shifted, model("drift", runs)))
    assert "rezero=true" in alarm.evidence.details["problem"]
    [late] = alarms(replayed(stepped(waves(5), 1), model("drift", runs)))
    assert "problem" not in late.evidence.details
    rezeroing = model("drift", runs, options={"rezero": True})
    assert alarms(replayed(shifted, rezeroing)) == []
    assert alarms(replayed(stepped(shifted, 1), rezeroing))[0].start_s > 30


@either_detector
def test_an_overload_code_in_training_blinds_nothing(kind, tmp_path):
    run = waves(0)
    run.values[1234, 1] = 9.9e37
    write_recording(tmp_path / "run.csv", [run])
    bundle = model(kind, [tmp_path / "run.csv", waves(1)])
    assert alarms(replayed(stepped(waves(5), 1.5), bundle))[0].start_s == pytest.approx(
        31, abs=1.01
    )


def test_a_gate_takes_words(tmp_path):
    def save(name, run):
        rows = (
            f"{t},{x},{y},{'Running' if t < 30 else 'Ramp down'}"
            for t, (x, y, _) in zip(run.times, run.values, strict=True)
        )
        (tmp_path / name).write_text("\n".join(["time,Fx,Fy,State", *rows, ""]))
        return tmp_path / name

    train = ("train", "drift", save("a.csv", stepped(waves(0), 50)), "-o", tmp_path / "m", "--gate")
    assert "while the gate 'State = Runing' is open" in command(*train, "State = Runing").err
    assert "is not a gate" in command(*train, "State > Running").err
    assert command(*train, "State = running").status == 0
    assert load_bundle(tmp_path / "m").manifest.channels[0].high < 3
    assert "no events" in command("replay", tmp_path / "m", tmp_path / "a.csv").out
