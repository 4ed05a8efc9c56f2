"""Files that differ from one another, and configs that were pasted, through the commands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rigwatch
from rigwatch.detect.bundle import load_bundle
from rigwatch.recordings import write_recording
from tests.support.command import command
from tests.support.signals import waves


def in_unit(seed, unit):
    run = waves(seed, duration_s=30)
    size = {"N": 1, "kN": 1e3}[unit]
    return replace(run, units=(unit, "N", "Nm"), values=run.values / [size, 1, 1])


@pytest.fixture
def runs(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for seed, unit in enumerate(("N", "N", "kN"), 1):
        write_recording(folder / f"run{seed}.csv", [in_unit(seed, unit)])
    return folder


@pytest.fixture(scope="module")
def model():
    return rigwatch.train("pca-lstm", [in_unit(1, "N"), in_unit(2, "kN")], preset="linear")


@pytest.mark.long
def test_a_site_converts_what_it_is_made_from_and_what_it_learns(runs, tmp_path):
    done = command("init", runs, "-o", tmp_path / "site")
    assert "run3.csv has Fx in kN, which was converted to N" in done.out + done.err
    write_recording(tmp_path / "run4.csv", [in_unit(4, "kN")])
    done = command("learn", tmp_path / "site/rigwatch.toml", tmp_path / "run4.csv")
    assert (done.status, "run4.csv has Fx in kN" in done.err) == (0, True)
    for bundle in rigwatch.load(tmp_path / "site/rigwatch.toml").bundles:
        assert (bundle.manifest.channels[0].unit, bundle.manifest.channels[0].high > 2) == (
            "N",
            True,
        )


def test_training_keeps_the_range_of_a_file_in_another_unit(runs, tmp_path):
    high = replace(in_unit(5, "kN"), values=in_unit(5, "kN").values * [1.2, 1, 1])
    write_recording(runs / "run5.csv", [high])
    assert command("train", "envelope", runs, "-o", tmp_path / "model").status == 0
    channel = load_bundle(tmp_path / "model").manifest.channels[0]
    assert channel.high == pytest.approx(1e3 * high.values[:, 0].max())


def test_a_replay_converts_to_the_models_units(model):
    plain, kilo = (model.replay(in_unit(3, unit)) for unit in ("N", "kN"))
    np.testing.assert_allclose(kilo.scores, plain.scores, rtol=1e-3)


def test_push_keeps_zones_masks_and_units(model):
    run = in_unit(3, "N")
    values = np.ma.array(run.values.copy())
    values[1500, 0] = -32767
    values[1500, 0] = np.ma.masked
    plain = model.scorer().push(run.times, values)
    assert not plain.raised

    index = pd.Timestamp("2024-01-01 01:00", tz="CET") + pd.to_timedelta(run.times, unit="s")
    frame = pd.DataFrame(values.filled(np.nan) / [1e3, 1, 1], columns=["Fx [kN]", "Fy", "My"])
    for times in (index, index.to_series(), [*index]):
        zoned = model.scorer().push(times, frame)
        assert zoned.times[0] == 1_704_067_200
        np.testing.assert_allclose(zoned.scores, plain.scores, rtol=1e-3)
    assert len(model.scorer().push(index[0], frame.iloc[0]).times) == 1


def test_one_file_that_cannot_be_replayed_leaves_the_others(model, runs, tmp_path):
    model.save(tmp_path / "model")
    write_recording(runs / "run1.csv", [waves(1, duration_s=5).select(["Fx", "Fy"])])
    done = command("replay", tmp_path / "model", runs, "--report", tmp_path / "report.html")
    assert "run1.csv has no channel 'My'" in done.err
    assert all(text in done.out for text in ("run2.csv", "run3.csv", "2 of the 3 files"))
    assert (done.status, (tmp_path / "report.html").exists()) == (2, True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rate_hz\N{NO-BREAK SPACE}= 10", "no-break space"),
        ("\N{ZERO WIDTH SPACE}rate_hz = 10", "zero width space"),
        ("format = \u201cjson\u201d", "quotation mark"),
        ("```", "Markdown fence"),
        ("rate_hz = 0,5", "with a point"),
        ("rate_hz = 10 Hz", "without its unit"),
        ("format = json", "in quotes"),
        ("format = info", "in quotes"),
        ("host = 192.168.1.5", "in quotes"),
        ("on_change = True", "lower case"),
        ('topic = "again"', "twice"),
    ],
)
def test_a_config_that_is_no_toml_is_told_why(tmp_path, line, cause):
    (config := tmp_path / "a.toml").write_text(f'[streams.rig]\ntopic = "a"\n{line}\n', "utf-8")
    assert cause in command("check", config).err
