"""Runs and set-ups on the real service."""

import json
import shutil

import numpy as np
import pytest

from rigwatch._experience import Drive, Experience, sharpness_lag, sharpness_of
from rigwatch.journal._run_files import RunFiles
from rigwatch.recordings import read_recording
from rigwatch.recordings.formats._run_file import RunHeader
from tests.support.command import command
from tests.support.processes import eventually


def runs_of(service):
    return json.loads(service.http("/api/v1/runs")[1])["runs"]


def test_a_set_up_is_switched_only_between_runs_and_outlasts_a_kill(
    service_on_mosquitto, daq, waves_model, tmp_path
):
    shutil.copytree(waves_model, tmp_path / "other")
    setups = "setups.other.detectors = [{ model = 'other', action = 'stop', name = 'second' }]"
    service = service_on_mosquitto(f"stale_after_s = 60\nruns.keep_mb = 5\n{setups}").start()
    at = ("--config", service.config)
    daq.send_until(lambda: runs_of(service), "a run")
    assert "A run is under way" in command("use", "other", *at).err
    assert "still under way" in command("mark", "1", "good", *at).err
    assert "Did you mean 'other'" in command("use", "othre", *at).err
    assert command("disarm", *at).status == 0
    eventually(lambda: runs_of(service)[0]["ended_by"] == "disarming")
    assert command("use", "other", *at).status == 0
    assert command("arm", *at).status == 0

    daq.send_until(lambda: len(runs_of(service)) == 2, "another")
    service.kill()
    assert service.start().state()["runs"]["setup"] == "other"
    second, first = eventually(lambda: (found := runs_of(service))[0]["ended_by"] and found)
    assert (second["ended_by"], [*second["scores"]]) == ("a restart", ["second"])
    kept = read_recording(tmp_path / "state" / "runs" / "rig" / first["file"])
    assert kept.values == pytest.approx(daq.recording.values[: len(kept.times)], abs=1e-4)
    assert kept.times[-1] == pytest.approx(first["length_s"], abs=0.02)


def test_an_empty_site_says_so_if_it_cannot_read_its_feed(service_with, mosquitto, connect):
    stream = '[streams.rig]\ntopic = "lab/daq"\nruns.keep_mb = 5'
    service_with(f'[broker]\nurl = "{mosquitto.url}"\n{stream}').start()
    rig = connect(mosquitto.port)
    for _ in range(20):
        rig.publish("lab/daq", b"\xff\xfe\x00")
    assert "rigwatch sniff" in rig.wait("alarm", detector="feed-not-understood").json["advice"]


async def test_runs_keep_to_their_budget_and_marked_ones_go_last(tmp_path):
    written, health = [], []
    files = RunFiles(tmp_path, lambda: {written[0].path.name}, health.append)
    (mine := tmp_path / "runs" / "rig" / "notes.txt").parent.mkdir(parents=True)
    mine.write_text("mine")
    for number in range(1, 9):
        written.append(
            files.begin("rig", number, 1.8e9 + number, RunHeader(channels=[("x", "N")]), 0.1)
        )
        files.extend(written[-1], np.arange(2000) / 100, np.ones((2000, 1)))
    await files.close(10)
    left = sorted(mine.parent.glob("*.run"))
    assert left == [written[at].path for at in (0, 5, 6, 7)]
    assert sum(path.stat().st_size for path in left) <= 100_000
    assert (written[0].is_cut, mine.exists(), any(health)) == (True, True, False)
    assert len(read_recording(left[0]).times) > 1500


@pytest.mark.parametrize(
    ("height", "frequency_hz", "command_high", "words"),
    [
        (1.05, 1.0, 10, None),
        (1.3, 0.5, 10, "WP swings by 2.6"),
        (0.8, 1.6, 10, "WP swings 1.9 times as steeply"),
        (1.0, 1.0, 12, "rpm reaches 12"),
    ],
)
def test_higher_or_steeper_waves_and_higher_commands_are_beyond_experience(
    height, frequency_hz, command_high, words
):
    def sharpness(height, frequency_hz):
        wave = height * np.sin(2 * np.pi * frequency_hz * np.arange(1000) / 100)
        return sharpness_of(wave[:, None], sharpness_lag(100)).item()

    probe = Drive(is_command=False, low=-1, high=1, swing=2, sharpness=sharpness(1, 1))
    learnt = Experience(
        drives={"WP": probe, "rpm": Drive(is_command=True, low=0, high=10, swing=10)}
    )
    ranges = {"WP": (-height, height), "rpm": (0, command_high)}
    found = [*learnt.exceeded(ranges, {"WP": sharpness(height, frequency_hz)})]
    assert [text.startswith(words) for text in found] == [True] * bool(words)
