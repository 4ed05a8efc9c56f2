"""`learn` cannot blind the stop, and leaves a whole site whatever becomes of it."""

import os
import resource
import shutil
import signal
from itertools import count
from pathlib import Path

import pytest

import rigwatch
from rigwatch.backtest.inject import Fault, inject
from rigwatch.config import load_config
from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, write_recording
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback
from rigwatch_training.site.commissioning import commission
from rigwatch_training.site.rounds import LearningRound
from rigwatch_training.site.saving import check_is_free, save_site
from tests.site.marks import contents, mark
from tests.support.command import command
from tests.support.model_site import rig_run
from tests.support.signals import recording_of

pytestmark = pytest.mark.xdist_group("safe-learning")

CHANNELS = ("RotSpeed", "RotTorq", "Fy")


def turbine(seed, **options):
    columns = rig_run(20, seed=seed, rate_hz=100, **options)
    return recording_of(100, f"run-{seed}", **{name: columns[name] for name in CHANNELS})


def generator_loss(seed):
    return turbine(seed, fault="generator-loss", fault_at_s=15)


@pytest.fixture(scope="module")
def commissioned():
    healthy = Sources([turbine(seed) for seed in range(3)])
    return commission(healthy, None, Feedback(), arms=False, wants_stop=True)


def save(site, folder):
    save_site(site, folder, {"topic": "lab/daq"}, {})


@pytest.fixture(autouse=True)
def _site(commissioned, tmp_path, monkeypatch):
    save(commissioned, tmp_path / "site")
    write_recording(tmp_path / "new.csv", [turbine(9)])
    monkeypatch.chdir(tmp_path / "site")


def first_stop_s(run):
    events = rigwatch.load("rigwatch.toml").replay(run).events
    return next((event.start for event in events if event.action == "stop"), None)


@pytest.mark.long
def test_a_real_fault_that_is_marked_false_in_shadow_is_refused():
    lost, before = generator_loss(5), contents()
    mark(lost, first_stop_s(lost), "false", in_shadow=True)
    done = command("learn", "rigwatch.toml")
    assert (done.status, contents()) == (1, before)
    assert "looks like a fault: after 15" in done.err
    assert ("--verdict real" in done.out, "--drop" in done.out) == (True, False)

    mark(lost, first_stop_s(lost), "real", in_shadow=True)
    assert command("learn", "rigwatch.toml").status == 0
    assert 15 <= first_stop_s(generator_loss(6)) < 15.5


def test_known_faults_are_kept_and_no_later_model_may_lose_one():
    for seed in (5, 6):
        write_recording(
            Path(f"../{seed}.csv"), [inject(turbine(seed), Fault("step", "Fy", 15.0, size=3.0))]
        )
    assert command("learn", "rigwatch.toml", "--faults", "../5.csv", "../6.csv").status == 0
    assert Path("report.html").read_text().count("A stop by pca-lstm at 15") == 2
    assert "also a fault that the site must" in command("learn", "rigwatch.toml", "../5.csv").err

    done = command("learn", "rigwatch.toml", "--drop", "Fy")
    assert (done.status, "no longer catch the real fault in ../5.csv" in done.err) == (1, True)


def test_a_model_that_is_blind_even_to_gross_faults_cannot_be_forced():
    write_recording(Path("../unnoticed.csv"), [generator_loss(7)])
    before = contents()
    done = command("learn", "rigwatch.toml", "../unnoticed.csv", "--drop", "RotSpeed,Fy", "--force")
    assert (done.status, contents(), "would miss even very large faults" in done.err) == (
        1,
        before,
        True,
    )
    assert ("give it with --faults" in done.out, "--force" in done.out) == (True, False)


def test_the_report_is_rewritten_and_undo_puts_everything_back():
    before = contents()
    done = command("learn", "rigwatch.toml", "../new.csv")
    assert "not ready to arm yet. That takes 4 new runs in a row" in done.out
    assert "stands at 1 of 4." in done.out
    assert b"from 3 recordings" in before["report.html"]
    assert "has learnt from 4 recordings" in Path("report.html").read_text()
    assert command("learn", "rigwatch.toml", "--undo").status == 0
    assert before.items() <= contents().items()


def test_a_report_that_someone_else_wrote_is_left_alone():
    Path("report.html").write_text("mine")
    assert "report.rig.default.html says" in command("learn", "rigwatch.toml", "../new.csv").out
    assert Path("report.html").read_text() == "mine"


def in_a_child(job):
    """Return its exit code: 0 if it was done, 2 if it was refused, or minus a signal."""
    if not (child := os.fork()):
        code = 1
        try:
            job()
            code = 0
        except InputError:
            code = 2
        finally:
            os._exit(code)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def killed_at_rename(number, job):
    def run():
        rename, calls = os.rename, count()

        def fatal(*paths):
            if next(calls) == number:
                os.kill(os.getpid(), signal.SIGKILL)
            rename(*paths)

        os.rename = fatal
        job()

    return in_a_child(run)


def ready_round(setup=None):
    work = LearningRound(Path("rigwatch.toml"), None, Feedback(), setup)
    work.gather([Path("../new.csv")], ReadOptions(), (None, None))
    work.retrain([])
    return work


@pytest.mark.parametrize("setup", [None, "heavy"])
@pytest.mark.long
def test_a_learn_that_is_killed_at_any_rename_has_not_happened(setup):
    work, before = ready_round(setup), contents()
    for number in count():
        if not (code := killed_at_rename(number, work.install)):
            break
        load_config(Path("rigwatch.toml"))  # as every command does
        assert (code, contents()) == (-signal.SIGKILL, before), number
    assert number > 8
    assert (
        rigwatch.load("rigwatch.toml", setup=setup)
        .bundles[0]
        .manifest.training_data[-1]
        .name.endswith("new.csv")
    )


@pytest.mark.long
def test_a_learn_that_finds_the_disk_full_has_not_happened():
    work, before = ready_round(), contents()
    for most_bytes in (10, 3_000, 30_000):

        def cramped(most_bytes=most_bytes):
            resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
            work.install()

        assert (in_a_child(cramped), contents()) == (2, before)
    done = command("learn", "rigwatch.toml", "../new.csv")
    assert (done.status, "learnt already" in done.err) == (0, False)


def test_an_init_that_is_killed_at_any_rename_can_be_run_again(commissioned, tmp_path):
    folder = tmp_path / "other"
    for number in count():
        if not killed_at_rename(number, lambda: save(commissioned, folder)):
            break
        check_is_free(folder)
    assert number > 8
    assert contents(folder).keys() == contents().keys()


@pytest.mark.parametrize(
    "layout",
    [
        "[streams]\nrig = {{ topic = 'a', detectors = [{0}] }}",
        "streams.rig.topic = 'a'  # mine\nstreams.rig.detectors = [{0}]",
        "[streams.rig]\ntopic = 'a'\ndetectors = [{0}]\n[http]\n[streams.rig.health]",
    ],
)
def test_a_set_up_is_added_to_a_config_of_any_layout_or_nothing_is(layout):
    table = "{ model = 'models/envelope', action = 'stop', name = 'bounds' }"
    Path("rigwatch.toml").write_text(layout.format(table))
    shutil.rmtree("models/pca-lstm")
    before, done = contents(), command("learn", "rigwatch.toml", "../new.csv", "--setup", "b")
    if done.status:
        assert ("Write the stream as a table of its own" in done.err, contents()) == (True, before)
    else:
        (detector,) = load_config(Path("rigwatch.toml")).streams["rig"].setups["b"].detectors
        assert (detector.name, detector.action) == ("bounds", "stop")
    assert not done.status or not layout.startswith("[streams.rig]")


def test_a_set_ups_name_cannot_lead_out_of_the_site():
    done = command("learn", "rigwatch.toml", "../new.csv", "--setup", "../b")
    assert (done.status, "Use up to 64 letters" in done.err) == (2, True)
