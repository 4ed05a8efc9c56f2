"""A site from the files of two DAQs at different rates."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from rigwatch.errors import InputError
from rigwatch.pipeline.merge import Merger, Part
from rigwatch.pipeline.reports import Cadence
from rigwatch.recordings import write_recording
from rigwatch.recordings._sources import joined_by_run
from tests.support.command import command
from tests.support.signals import recording_of, waves

DATE_S = 1.8e9


def drive(seed, duration_s=30, start_s=0.0):
    speed = 85 + np.random.default_rng(seed).normal(0, 0.3, 10 * duration_s)
    return recording_of(10, f"drive-{seed}", start_s + 0.004, Speed=speed)


def loads(seed, duration_s=30, start_s=0.0):
    run = waves(seed, duration_s)
    return replace(run, times=run.times + start_s)


def test_files_are_joined_as_the_service_joins_their_messages():
    fast, slow = loads(1, 5), drive(1, 5)
    slow = slow.rows((slow.times < 2) | (slow.times > 2.6))
    [joined], _ = joined_by_run([slow, fast])
    merger = Merger(100, 4, [Cadence(), Cadence(period_s=0.1)], lambda *_: None)
    messages = [(t, 0, (0, 1, 2), row) for t, row in zip(fast.times, fast.values, strict=True)]
    messages += [(t, 1, (3,), row) for t, row in zip(slow.times, slow.values, strict=True)]
    for time_s, source, columns, row in sorted(messages, key=lambda message: message[0]):
        merger.add(source, [Part(np.array([time_s]), columns, row[None])], time_s)
    times, values = merger.finish()
    assert np.isnan(joined.column("Speed")).any()
    np.testing.assert_allclose(joined.times, times[1:])
    np.testing.assert_array_equal(joined.values, values[1:])


def test_a_daq_whose_files_change_their_unit_is_converted():
    runs = [loads(n, 10, DATE_S + 20 * n) for n in (0, 1)]
    forces = [
        replace(recording_of(10, unit, DATE_S + 20 * n, Pull=np.full(100, size)), units=(unit,))
        for n, (size, unit) in enumerate([(1.0, "kN"), (1000.0, "N")])
    ]
    for run in joined_by_run([*runs, *forces])[0]:
        assert (run.units[-1], run.column("Pull")[5]) == ("kN", pytest.approx(1))


def test_dated_files_are_matched_by_their_time():
    runs = [loads(n, 10, DATE_S + 20 * n) for n in (1, 0)]
    whole_day = drive(1, 60, DATE_S - 5)
    joined, daqs = joined_by_run([*runs, whole_day])
    assert ([len(run.times) for run in joined], [daq.rate_hz for daq in daqs]) == (
        [1000] * 2,
        [100, 10],
    )
    assert joined[0].column("Speed")[5] == whole_day.values[250, 0]


@pytest.mark.parametrize(
    ("recordings", "advice"),
    [
        ([loads(1), loads(2), drive(1)], "one file from each for every run"),
        ([loads(1), drive(1, start_s=DATE_S)], "Export both on one clock"),
        ([loads(1), drive(1, start_s=100)], "shares no time"),
    ],
)
def test_files_that_cannot_be_matched(recordings, advice):
    with pytest.raises(InputError, match=advice):
        joined_by_run(recordings)


@pytest.mark.long
def test_init_replay_and_learn_take_them(tmp_path):
    def save(folder, seed, runaway=0):
        (tmp_path / folder).mkdir(exist_ok=True)
        slow = drive(seed)
        slow.values[200:] += runaway
        write_recording(tmp_path / folder / f"a-loads{seed}.csv", [loads(seed)])
        write_recording(tmp_path / folder / f"b-drive{seed}.csv", [slow])
        return tmp_path / folder

    for seed in range(3):
        healthy = save("healthy", seed)
    done = command("init", healthy, "-o", tmp_path / "site", "--topics", "lab/loads,lab/drive,x")
    assert "so x will not be watched" in " ".join(done.err.split())
    assert "b-drive0.csv must send on the topic lab/drive" in done.out, done.err
    config = tmp_path / "site/rigwatch.toml"
    assert tomllib.loads(config.read_text())["streams"]["rig"]["sources"] == [
        {"topic": "lab/loads"},
        {"topic": "lab/drive", "rate_hz": 10},
    ]
    assert command("check", config).status == 0
    [calm] = command("replay", config, save("calm", 4), "--json").json
    [fault] = command("replay", config, save("fault", 5, runaway=60), "--json").json
    stops = [event for event in fault["events"] if event["action"] == "stop"]
    assert (calm["events"], stops[0]["channels"][0]) == ([], "Speed")
    assert stops[0]["start"] == pytest.approx(20, abs=0.3)
    done = command("learn", config, tmp_path / "calm")
    assert done.status == 0, done.err
