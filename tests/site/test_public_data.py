from dataclasses import replace

import numpy as np
import pytest

import rigwatch
from benchmarks.quality import air_turbine, flume
from benchmarks.quality.rivals import Ours
from rigwatch_training.data import Sources
from rigwatch_training.site.sorting import sort_site
from tests.support.command import command
from tests.support.outside import dataset


def read_all(pattern):
    folder, _, names = pattern.rpartition("/")
    return [rigwatch.read(path) for path in sorted(dataset(folder).glob(names))]


@pytest.mark.xdist_group("flume")
def test_the_flume_is_stopped_by_its_real_event_and_by_no_healthy_run(flume_site):
    assert command("check", flume_site / "rigwatch.toml").status == 0
    site, healthy = rigwatch.load(flume_site / "rigwatch.toml"), read_all("flume/healthy/*.csv")
    assert site.bundles[0].manifest.channel_names == flume.LOADS
    assert "stop" not in [event.action for run in healthy for event in site.replay(run).events]
    found = flume.try_out(Ours(site.bundles[0]), healthy, *read_all("flume/event/*.csv"))
    assert 0 <= found["delay_s"] <= 0.1
    assert found["step"] >= 0.95


def test_a_robots_failed_runs_are_stopped_and_its_good_ones_are_not(tmp_path):
    assert command("init", dataset("robot-wrist/train"), "-o", tmp_path, "--stop").status == 0
    site = rigwatch.load(tmp_path / "rigwatch.toml")
    failed, good = (
        [any(e.action == "stop" for e in site.replay(run).events) for run in read_all(pattern)]
        for pattern in ("robot-wrist/fault/*", "robot-wrist/healthy/*")
    )
    assert sum(failed) >= 15
    assert good == [False] * 14


@pytest.mark.parametrize("has_units", [True, False])
def test_without_names_the_flumes_loads_guard_and_with_units_no_probe_does(has_units):
    names = tuple(f"ch{number}" for number in range(12))
    runs = [
        replace(run, channels=names, units=run.units if has_units else ("",) * 12)
        for run in read_all("flume/train/*.csv")
    ]
    parts = [one.part for one in sort_site(runs, Sources(runs), None)]
    assert parts[6:] == ["guard"] * 6
    assert parts[:6].count("environment") >= (6 if has_units else 2)


def test_mutriku_after_learning_february_is_quiet_in_march_and_catches_power_losses(tmp_path):
    assert command("init", dataset("mutriku"), "-o", tmp_path).status == 0
    assert command("check", tmp_path / "rigwatch.toml").status == 0
    february = sorted(dataset("mutriku-2018").glob("*_201802*.h5"))
    assert command("learn", tmp_path / "rigwatch.toml", *february).status == 0
    site, march = rigwatch.load(tmp_path / "rigwatch.toml"), read_all("mutriku-2018/*_201803*.h5")
    assert [bundle.manifest.kind for bundle in site.bundles] == ["sea-state-gmm"]
    assert np.mean([bool(site.replay(record).events) for record in march]) <= 0.1
    faulty = [air_turbine.with_power_loss(record, 0.4) for record in march]
    assert np.mean([bool(site.replay(record).events) for record in faulty]) >= 0.9
