import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rigwatch
from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.pca_lstm import DETECTOR
from rigwatch.recordings import write_recording
from tests.support.command import command
from tests.support.signals import waves

DATES = pd.date_range("2026-03-01 12:00", periods=3, freq="10min")
NOON_S = 1_772_366_400.0


@pytest.fixture
def faulty():
    return inject(waves(2, 20), Fault("step", "Fy", 15.0, 2.0)).select(["Fx", "Fy", "My"])


def columns_of(recording):
    return {
        "time": recording.times,
        **dict(zip(recording.channels, recording.values.T, strict=True)),
    }


def test_the_examples_of_its_page_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert "My fell from" in Path("report.html").read_text(encoding="utf-8")


def test_importing_loads_nothing_heavy_and_replaying_needs_no_torch(waves_model):
    program = f"""
import sys, rigwatch
assert "numpy" not in sys.modules
import numpy
rigwatch.load({str(waves_model)!r}).replay(numpy.ones((50, 3)))
assert not {{"torch", "sklearn", "pandas", "polars", "matplotlib"}} & set(sys.modules)
assert all(getattr(rigwatch, name) for name in rigwatch.__all__)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_it_trains_and_replays_as_the_command_line_does(tmp_path, faulty):
    healthy, run = tmp_path / "healthy.csv", tmp_path / "run.csv"
    write_recording(healthy, [waves(0, 20)])
    write_recording(run, [faulty])
    options = ("--preset", "linear", "--false-alarms", "2/h", "--channels", "Fx,Fy")
    command("train", "pca-lstm", healthy, "-o", tmp_path / "shell", *options)
    keywords = {"preset": "linear", "false_alarms": "2/h", "channels": ["Fx", "Fy"]}
    model = rigwatch.train("pca-lstm", healthy, **keywords)
    model.save(tmp_path / "python")
    for path in (tmp_path / "shell").iterdir():
        assert (tmp_path / "python" / path.name).read_bytes() == path.read_bytes()
    (line,) = command("replay", tmp_path / "shell", run, "--json").json
    assert json.loads(json.dumps(model.replay(run).as_json())) == line
    of_frame = rigwatch.train("pca-lstm", pl.DataFrame(columns_of(waves(0, 20))), **keywords)
    assert of_frame.replay(run).as_json()["events"] == line["events"]


@pytest.mark.parametrize(
    "form",
    [
        columns_of,
        lambda run: pd.DataFrame(columns_of(run)),
        lambda run: pd.DataFrame(columns_of(run)).set_index("time"),
        lambda run: pd.DataFrame(run.values, pd.to_timedelta(run.times, "s"), run.channels),
        lambda run: pl.DataFrame(columns_of(run)),
        lambda run: pd.DataFrame(columns_of(run)).to_records(index=False),
        lambda run: run.values,
    ],
)
def test_every_form_of_data_scores_alike(form, faulty, waves_model):
    model = rigwatch.load(waves_model)
    np.testing.assert_array_equal(model.replay(form(faulty)).scores, model.replay(faulty).scores)


@pytest.mark.parametrize(
    ("frame", "offset_s"),
    [
        (pd.DataFrame({"P [kW]": [1, None, 3]}, DATES).convert_dtypes(), 0),
        (pd.DataFrame({"P [kW]": [1, None, 3]}, DATES.tz_localize("Europe/Oslo")), -3600),
        (pd.DataFrame({"time": DATES.tz_localize("Europe/Oslo"), "P [kW]": [1, pd.NA, 3]}), -3600),
        (pl.DataFrame({"when": DATES.to_numpy(), "P [kW]": [1, None, 3]}), 0),
        (
            pl.DataFrame({"time": DATES.to_numpy(), "P [kW]": [1, None, 3]}).with_columns(
                pl.col("time").dt.replace_time_zone("Europe/Oslo")
            ),
            -3600,
        ),
    ],
)
def test_a_frames_dates_zones_units_and_holes_are_kept(frame, offset_s):
    found = rigwatch.read(frame)
    assert (found.times - NOON_S - offset_s).tolist() == [0, 600, 1200]
    assert (found.channels, found.units) == (("P",), ("kW",))
    np.testing.assert_array_equal(found.column("P"), [1, np.nan, 3])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"time": [0, 1, 2], "Fx": [1, 2]}, "differ in length: time has 3, Fx has 2"),
        ({"time": [0, 1], "Fx": [[1, 2], [3, 4]]}, "'Fx' is not one column"),
        ({"Fx": [1.5, 0.5, 2.5]}, "rate_hz"),
        ({}, "no rows"),
        (3.5, "of type float"),
    ],
)
def test_bad_data_is_explained(data, message):
    with pytest.raises(rigwatch.InputError, match=message):
        rigwatch.read(data)


@pytest.mark.parametrize("size", [1, 7, 2000])
def test_blocks_of_any_size_give_a_replays_result(size, faulty, waves_model):
    model = rigwatch.load(waves_model)
    scorer, whole, frame = model.scorer(), model.replay(faulty), pd.DataFrame(columns_of(faulty))
    source = faulty.values if size == 1 else frame
    blocks = [
        scorer.push(faulty.times[n : n + size], source[n : n + size]) for n in range(0, 2000, size)
    ]
    np.testing.assert_allclose(np.concatenate([b.scores for b in blocks]), whole.scores, rtol=1e-6)
    for side in ("raised", "cleared"):
        found = [(event.id, event.sentence) for block in blocks for event in getattr(block, side)]
        assert found[0] == (whole.events[0].id, whole.events[0].sentence)
    with pytest.raises(rigwatch.InputError, match="with Fx, Fy, My"):
        scorer.push([20.0, 20.01], np.zeros((2, 2)))


def test_a_scorer_takes_a_configs_names_and_words_as_a_replay_does(tmp_path):
    (config := tmp_path / "rigwatch.toml").write_text(
        '[streams.rig]\ntopic = "daq"\nrate_hz = 10\nchannels = ["Fx"]\nrename = {Load = "Fx"}\n'
        'arm_when = "State = Running"\nlimits = [{channel = "Fx", max = 5}]'
    )
    load = np.random.default_rng(0).normal(size=60) + 9 * np.isin(np.arange(60), [5, 50])
    columns = {"time": np.arange(60) / 10, "Load": load, "State": ["Idle"] * 30 + ["Running"] * 30}
    model = rigwatch.load(config)
    raised = model.scorer().push(columns["time"], columns).raised
    assert [one.start for one in raised] == [one.start for one in model.replay(columns).events]
    assert [one.start for one in raised] == [5.0]


class Peeking(DETECTOR):
    def score(self, times, values):
        return super().score(times, values / (1 + np.nan_to_num(values).std()))


class Remembering(DETECTOR):
    def __init__(self, bundle):
        super().__init__(bundle)
        self.restart = lambda: None


@pytest.mark.parametrize(
    ("detector", "broken"),
    [(Peeking, "no_score_depends_on_a_later_sample"), (Remembering, "a_restart_forgets_the_past")],
)
def test_the_conformance_check_finds_a_broken_promise(detector, broken, waves_model):
    with pytest.raises(AssertionError, match=broken):
        rigwatch.check_detector(rigwatch.load(waves_model), waves(1, 10), detector)
