import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigwatch
from benchmarks.quality import air_turbine, flume
from benchmarks.quality.rivals import Ours
from rigwatch._experience import START_S, better_fit, read_experience, start_of
from rigwatch_training.data import Sources
from rigwatch_training.site.sorting import sort_site
from tests.site.marks import contents, mark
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


@pytest.fixture(scope="module")
def trained_robot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("robot")
    assert command("init", dataset("robot-wrist/train"), "-o", folder, "--stop").status == 0
    return folder


@pytest.fixture
def robot(trained_robot, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained_robot, tmp_path / "site"))


def stops(runs, setup=None):
    site = rigwatch.load("rigwatch.toml", setup=setup)
    return [[e.start for e in site.replay(run).events if e.action == "stop"] for run in runs]


@pytest.mark.xdist_group("robot")
@pytest.mark.usefixtures("robot")
class TestARobot:
    def test_its_failed_runs_are_stopped_and_its_good_ones_are_not(self):
        assert sum(map(bool, stops(read_all("robot-wrist/fault/*")))) >= 15
        assert stops(read_all("robot-wrist/healthy/*")) == [[]] * 14

    @pytest.mark.parametrize("in_shadow", [False, True])
    def test_a_false_trip_of_a_later_series_is_not_learnt(self, in_shadow):
        run, before = read_all("robot-wrist/changed/S22*")[0], contents()
        mark(run, stops([run])[0][0], "false", in_shadow=in_shadow)
        done = command("learn", "rigwatch.toml")
        assert (done.status, contents()) == (1, before)
        assert "make it a set-up of its own" in done.out
        assert in_shadow or "has only 20 ms of healthy running after its trip" in done.out

    def test_the_later_series_gets_a_set_up_of_its_own(self):
        changed = read_all("robot-wrist/changed/*")
        mark(changed[0], stops(changed[:1])[0][0], "false")
        done = command("learn", "rigwatch.toml", *(r.name for r in changed[:6]), "--setup", "later")
        assert done.status == 0, done.err
        assert sum(map(bool, stops(changed[6:], "later"))) <= 2
        assert sum(map(bool, stops(read_all("robot-wrist/fault/*")))) >= 15
        assert "nothing new to learn" in command("learn", "rigwatch.toml").err

        known = {name: read_experience(Path(), "rig", name) for name in ("default", "later")}

        def advice(runs, in_use):
            starts = (start_of(r.channels, r.between(None, START_S).values) for r in runs)
            return [better_fit(start, in_use, known) for start in starts]

        healthy = read_all("robot-wrist/healthy/*")
        assert (advice(healthy, "default"), advice(healthy, "later")) == (
            [None] * 14,
            ["default"] * 14,
        )
        assert advice(changed[6:], "default").count("later") >= 12
        assert advice(changed[6:], "later").count("default") <= 2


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
