from dataclasses import replace

import numpy as np
import pytest

from rigwatch.errors import InputError
from rigwatch.simulate.scenario import simulate
from rigwatch_training import trainer
from rigwatch_training.data import Sources
from rigwatch_training.site.sorting import sort_site
from tests.site.made_up import basin_run
from tests.support.signals import job_of, recording_of


def parts(recordings, asked=None):
    found = sort_site(recordings, Sources(recordings), asked)
    return {one.channel.name: one.part for one in found}


def test_loads_guard_and_a_probe_a_set_point_and_a_spare_channel_do_not():
    assert parts([basin_run(0)]) == {
        **dict.fromkeys(("Fx", "Fy", "My"), "guard"),
        "G3": "environment",
        "paddle_sp": "command",
        "spare": "other",
    }


@pytest.mark.parametrize(
    ("name", "unit", "part"),
    [
        ("wave force", "kN", "guard"),
        ("Heave", "m", "guard"),
        ("TipClearance", "mm", "guard"),
        ("ch7", "", "guard"),
        ("WindSpeed", "m/s", "environment"),
        ("Wave1Elev", "", "environment"),
        ("eta", "m", "environment"),
        ("Eta", "", "guard"),  # an efficiency
        ("torque_demand", "Nm", "command"),
    ],
)
def test_a_name_and_a_unit_are_weighed(name, unit, part):
    run = basin_run(0).select(["Fx", "G3"])
    assert parts([replace(run, channels=("Fx", name), units=("N", unit))])[name] == part


def test_with_no_names_what_misses_the_structures_knocks_is_surroundings_unless_it_has_a_level():
    random, rows = np.random.default_rng(0), np.arange(8000)
    wave, knocks = np.sin(rows / 20), np.repeat(random.lognormal(0, 1, 40), 200)
    structure = {f"c{n}": wave + 0.02 * knocks * random.normal(size=8000) for n in range(3)}
    probe, speed = (level + wave + random.normal(0, 1e-3, 8000) for level in (0, 50))
    found = parts([recording_of(200, **structure, c3=probe, c4=speed)])
    assert [name for name, part in found.items() if part != "guard"] == ["c3"]


def test_every_channel_of_a_turbine_rig_that_can_fail_guards_it_named_or_not():
    (run,) = simulate("rig", duration_s=20)
    run = run.select([name for name in run.channels if name != "fault"])
    nameless = replace(run, channels=tuple(f"c{n}" for n in range(len(run.channels))))
    for recording in (run, replace(nameless, units=("",) * len(run.channels))):
        assert set(parts([recording]).values()) == {"guard"}


def test_weather_that_is_reported_by_the_hour_is_no_set_point():
    run = basin_run(0).with_channel("Hs", "m", np.repeat([1.2, 2.9, 1.7, 0.4], 500))
    assert parts([run])["Hs"] == "environment"


@pytest.mark.parametrize("names", [("a_x", "a_y", "a_z"), ("Ua", "Ub", "Uc"), ("L1", "L2", "L3")])
def test_axes_and_phases_of_one_sensor_have_one_part(names):
    random, rows = np.random.default_rng(0), np.arange(8000)
    wave, knocks = np.sin(rows / 20), np.repeat(random.lognormal(0, 1, 40), 200)
    rough = [wave + 0.02 * knocks * random.normal(size=8000) for _ in range(4)]
    smooth = [wave + random.normal(0, 1e-3, 8000) for _ in range(2)]
    channels = zip(("c0", "c1", "c2", *names), rough + smooth, strict=True)
    assert set(parts([recording_of(200, **dict(channels))]).values()) == {"guard"}


def test_an_axis_that_never_changes_stays_unused():
    run = basin_run(0)
    assert parts([run.with_channel("Fz", "N", 0 * run.times)])["Fz"] == "other"


def test_the_user_has_the_last_word():
    found = parts([basin_run(0)], ["g3", "Fx"])
    assert [name for name, part in found.items() if part == "guard"] == ["Fx", "G3"]


def test_data_in_which_nothing_moves_is_refused():
    with pytest.raises(InputError, match=r"No channel can guard the rig \(spare: it never changes"):
        parts([basin_run(0).select(["spare"])])


@pytest.mark.parametrize("channels", [None, ["Fx", "G3"]])
def test_plain_training_says_what_init_would_keep_out_of_a_stop(channels):
    job = job_of(
        "pca-lstm", [basin_run(0)], preset="linear", channels=channels, measures_sensitivity=False
    )
    assert "G3" in trainer.train(job).bundle.manifest.channel_names
    said = any(
        "run: G3. To do the same, add --channels 'Fx,Fy,My'" in n for n in job.feedback.notes
    )
    assert said == (channels is None)
