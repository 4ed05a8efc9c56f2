"""From a false trip, through a verdict and `rigwatch learn`, to a reload and back."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigwatch
from rigwatch._site_change import holding
from rigwatch.backtest.inject import Fault, inject
from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, write_recording
from rigwatch.recordings.periods import read_periods
from rigwatch_training.job import Feedback
from rigwatch_training.site.rounds import LearningRound
from tests.site.made_up import LOADS, basin_run, with_spike
from tests.site.marks import mark
from tests.support.command import command
from tests.support.processes import eventually
from tests.support.processes import rigwatch as rigwatch_process

CONFIG = """
[streams.rig]
topic = "lab/daq"
stale_after_s = 60
black_box = { after_s = 3 }
detectors = [{ model = "models/rig", action = "stop" }]
"""


def run_of(seed, duration_s=20.0):
    return basin_run(seed, duration_s).select(LOADS)


@pytest.fixture(scope="module")
def trained_site(tmp_path_factory):
    """Made by hand, as before there was an `init`."""
    folder = tmp_path_factory.mktemp("site")
    for seed in range(3):
        write_recording(folder / "healthy" / f"{seed}.csv", [run_of(seed)])
    rigwatch.train("pca-lstm", folder / "healthy", preset="linear").save(folder / "models" / "rig")
    (folder / "rigwatch.toml").write_text(CONFIG)
    return folder


@pytest.fixture(autouse=True)
def _site(trained_site, tmp_path, monkeypatch):
    shutil.copytree(trained_site, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def trips(recording):
    return [event.start for event in rigwatch.load("rigwatch.toml").replay(recording).events]


def bundle_bytes(folder="models/rig"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_false_trip_is_marked_learnt_reloaded_and_undone(service_with, mosquitto, connect):
    knocked, old = with_spike(run_of(5, 12), "Fx", 8.0, 0.3), bundle_bytes()
    write_recording(Path("knocked.csv"), [knocked])
    service = service_with(f'[broker]\nurl = "{mosquitto.url}"\n{CONFIG}').start()
    rig, at = connect(mosquitto.port), ("--config", "rigwatch.toml")
    command("publish", "knocked.csv", "--topic", "lab/daq", "--broker", mosquitto.url, "--speed", 0)
    raised = rig.wait("alarm", state="raised", detector="pca-lstm").json
    (replayed,) = rigwatch.load("rigwatch.toml").replay(knocked).events
    assert (raised["sentence"], raised["advice"]) == (replayed.sentence, replayed.advice)
    eventually(lambda: raised["sentence"] in service.log)
    assert raised["sentence"] in command("alarms", *at).out
    box = Path(f"state/black-boxes/{raised['black_box']}.json")
    eventually(lambda: box.exists() and json.loads(box.read_text())["complete"])

    # The verdict comes after the alarm has left the list, and is then corrected.
    assert command("ack", "pca-lstm", *at).status == 0
    assert "is marked real" in command("ack", raised["id"][:8], "--verdict", "real", *at).out
    assert "is marked false" in command("ack", "pca-lstm", "--verdict", "false", *at).out
    assert "raised no alarm 'drift'" in command("ack", "drift", "--verdict", "false", *at).err

    done = command("learn", "rigwatch.toml")
    assert done.status == 0, done.err
    assert ["1", "of", "1", "0", "of", "1"] in [line.split()[-6:] for line in done.out.splitlines()]
    assert "Sensitivity lost: a one-sample knock must be" in done.out
    assert (trips(knocked), trips(with_spike(knocked, "Fy", 5.0, 5.0))) == ([], [5.0])
    assert bundle_bytes("models/rig.before-1") == old
    assert "Changed: rig" in command("reload", *at).out
    assert "nothing new to learn" in command("learn", "rigwatch.toml").err

    assert command("learn", "rigwatch.toml", "--undo").status == 0
    assert (bundle_bytes(), trips(knocked)) == (old, [8.0])
    assert "nothing that could be undone" in command("learn", "rigwatch.toml", "--undo").err


def test_it_keeps_what_it_learnt_from_and_says_when_dropping_a_channel_is_better():
    glitching = with_spike(run_of(5), "My", 8.0, 3.0)
    write_recording(Path("glitch.csv"), [glitching])
    old = bundle_bytes()
    done = command("learn", "rigwatch.toml", "glitch.csv", "--dry-run")
    assert "Dropping My would work better" in done.out
    assert (done.status, "glitch.csv looks like a fault: near 8 s" in done.err) == (1, True)
    assert (bundle_bytes(), Path("training").exists()) == (old, False)

    assert command("learn", "rigwatch.toml", "glitch.csv", "--force").status == 0
    Path("glitch.csv").unlink()
    small = with_spike(run_of(6), "Fy", 9.0, 0.3)
    assert not trips(small)
    assert command("learn", "rigwatch.toml", "--drop", "My").status == 0
    assert (trips(glitching), trips(small)) == ([], [9.0])
    (bundle,) = rigwatch.load("rigwatch.toml").bundles
    assert (len(bundle.manifest.training_data), bundle.manifest.preset) == (4, "linear")


def test_a_model_that_would_miss_a_real_fault_is_not_installed_unless_forced():
    mark(inject(run_of(5), Fault("step", "Fx", 8.0, size=0.2)), 8.0, "real", 1)
    mark(inject(run_of(6), Fault("step", "Fx", 8.0, 1.0, size=1.0)), 8.0, "false", 2)
    old, done = bundle_bytes(), command("learn", "rigwatch.toml")
    assert (done.status, bundle_bytes()) == (1, old)
    assert "no longer catch the real fault in 20270115T080000Z-rig-00000001" in done.err
    assert command("learn", "rigwatch.toml", "--force").status == 0
    assert bundle_bytes() != old


def test_a_rigs_run_down_after_a_false_stop_is_not_learnt_as_healthy():
    def collapsing(run):
        return replace(run, values=run.values * np.where(run.times < 12.1, 1, 0.01)[:, None])

    mark(collapsing(with_spike(run_of(5), "Fx", 12.0, 0.3)), 12.0, "false")
    assert command("learn", "rigwatch.toml").status == 0
    assert trips(with_spike(run_of(5), "Fx", 12.0, 0.3)) == []
    assert trips(collapsing(run_of(6)))[:1] == [12.1]


def test_earlier_data_that_cannot_be_found_is_asked_for():
    Path("healthy/1.csv").rename("healthy/renamed.csv")
    write_recording(Path("new.csv"), [run_of(9)])
    assert "Name those files too" in command("learn", "rigwatch.toml", "new.csv").err
    assert command("learn", "rigwatch.toml", "new.csv", "healthy").status == 0
    assert len(list(Path("training/rig").glob("*.npz"))) == 4

    next(Path("training/rig").glob("*.npz")).write_bytes(b"PK\3\4 damaged")
    assert "the site's copy of" in command("learn", "rigwatch.toml", "--drop", "My").err


def test_it_remembers_how_a_model_was_trained_and_how_its_files_were_read():
    def save(path, run):  # as a logger that writes neither names nor times
        path.parent.mkdir(exist_ok=True)
        np.savetxt(path, with_spike(run, "Fy", 1.0, 50.0).values, delimiter=",")

    for seed in range(3):
        save(Path(f"bare/{seed}.csv"), run_of(seed))
    Path("set-up.csv").write_text("start,end\n0,2\n")
    how = ("--read", "names=Fx,Fy,My", "--read", "rate_hz=100", "--exclude", "set-up.csv")
    more = ("--preset", "linear", "--set", "slow_scales=false", "-o", "models/rig")
    assert command("train", "pca-lstm", "bare", *how, *more).status == 0
    for seed, options in ((7, ("--set", "criterion=dE")), (8, ())):
        save(Path(f"new{seed}.csv"), run_of(seed))
        done = command("learn", "rigwatch.toml", f"new{seed}.csv", *options)
        assert done.status == 0, done.err
    manifest = rigwatch.load("rigwatch.toml").bundles[0].manifest
    assert (manifest.preprocessing["slow"], manifest.preprocessing["criterion"]) == (None, "dE")
    assert (len(manifest.training_data), manifest.channels[1].high < 5) == (5, True)
    assert (
        "no detector here has the key 'epoch'"
        in command("learn", "rigwatch.toml", "--set", "epoch=3").err
    )


def test_exclude_takes_out_a_fault_that_was_learnt_by_force():
    write_recording(Path("glitch.csv"), [with_spike(run_of(5), "My", 8.0, 3.0)])
    Path("glitches.csv").write_text("file,start,end\nglitch.csv,7.5,8.5\n")
    small = with_spike(run_of(6), "Fy", 9.0, 0.3)
    assert command("learn", "rigwatch.toml", "glitch.csv", "--force").status == 0
    assert not trips(small)
    assert command("learn", "rigwatch.toml", "--exclude", "glitches.csv").status == 0
    assert trips(small) == [9.0]


def test_exclude_applies_to_what_was_marked_since_the_last_round():
    mark(run_of(5), 15.0, "false")
    Path("periods.csv").write_text("start,end\n7,8\n")
    learning = LearningRound(Path("rigwatch.toml"), None, Feedback())
    learning.gather([], ReadOptions(), (None, None), exclude=read_periods(Path("periods.csv")))
    assert len(learning.lessons) == 4
    for lesson in learning.lessons:
        assert np.isnan(lesson.recording.between(7, 8).values).all(), lesson.kept.name


@pytest.mark.long
def test_the_report_says_only_what_holds_for_a_site_made_by_hand():
    write_recording(Path("more.csv"), [run_of(5)])
    rigwatch.train("pca-lstm", "healthy", preset="1pc", options={"epochs": 1}).save("models/rig")
    assert command("learn", "rigwatch.toml", "more.csv", "--force").status == 0
    report = " ".join(Path("report.html").read_text().split())
    assert "because the site has no envelope detector" in report
    assert ("promises no rate" in report, "to prove the rate" in report) == (True, False)


@pytest.mark.long
def test_small_losses_add_up_until_a_round_is_refused():
    statuses = []
    for number, size in enumerate((0.3, 0.6, 1.2, 2.4, 4.8)):
        mark(with_spike(run_of(5 + number), "Fx", 12.0, size), 12.0, "false", number)
        statuses.append((done := command("learn", "rigwatch.toml")).status)
        if done.status:
            break
    assert (statuses[:2], statuses[-1]) == ([0, 0], 1), done.err
    assert "after this round and the earlier ones" in done.err


@pytest.mark.long
def test_a_second_learn_is_refused_while_the_first_is_at_work():
    write_recording(Path("new.csv"), [run_of(9)])
    with holding(Path()):
        second = rigwatch_process("learn", "rigwatch.toml", "new.csv")
    assert (second.returncode, "Another 'rigwatch learn'" in second.stderr) == (2, True)

    rounds = [LearningRound(Path("rigwatch.toml"), None, Feedback()) for _ in range(2)]
    for work in rounds:
        work.gather([Path("new.csv")], ReadOptions(), (None, None))
        work.retrain([])
    rounds[0].install()
    with pytest.raises(InputError, match="meanwhile"):
        rounds[1].install()
