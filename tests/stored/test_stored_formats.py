"""What users stored with a release still opens. Never regenerate these fixtures; add new ones."""

import shutil
from pathlib import Path

import pytest

from rigwatch._experience import read_experience
from rigwatch._setups import setup_in_use
from rigwatch.backtest.replay import replay
from rigwatch.cluster.record import Record
from rigwatch.config import load_config
from rigwatch.detect.bundle import load_bundle
from rigwatch.dispatch.latch_file import read_latch
from rigwatch.journal._health_book import HealthBook
from rigwatch.journal.database import Query, read_events, read_runs
from rigwatch.journal.settings import JournalConfig
from rigwatch.journal.writer import Journal
from rigwatch.pipeline._carried import model_key
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import read_recording
from rigwatch.serve._run_store import RunStore
from rigwatch_training.site.store import Store
from tests.support.signals import replayed

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("folder", "start_s", "peak", "score_at_5_s"),
    [("pca-lstm-v1", 6.0, 10.2554, 0.28572), ("drift-v1", 6.23, 23.9282, 0.32279)],
)
def test_a_version_1_bundle_scores_as_it_did(folder, start_s, peak, score_at_5_s):
    result = replayed(read_recording(FIXTURES / "run.csv"), load_bundle(FIXTURES / folder))
    (event,) = result.events
    assert (event.start_s, event.evidence.channels[0]) == (start_s, "Fy")
    assert (event.peak, result.score[500]) == pytest.approx((peak, score_at_5_s), rel=1e-3)


def test_a_version_1_bundle_with_time_scales_scores_as_it_did():
    bundle = load_bundle(FIXTURES / "pca-lstm-v1-time-scales")
    trace = replayed(read_recording(FIXTURES / "run.csv"), bundle).traces["pca-lstm"]
    found = [trace.statistics[name][row] for name in ("E_4", "E_16") for row in (500, 610)]
    assert found == pytest.approx([0.57561, 8.7369, 1.6539, 43.092], rel=1e-3)


def test_a_version_1_bundle_is_no_longer_dulled_by_a_wild_reading():
    run = read_recording(FIXTURES / "run.csv")
    run.values[100, run.index("Fy")] = 32767.0
    events = replayed(run, load_bundle(FIXTURES / "pca-lstm-v1")).events
    assert [event.start_s for event in events] == [1.0, 6.0]


@pytest.mark.parametrize(
    ("kind", "scores"), [("normal-behaviour", [0.34016, 3.15152]), ("drift", [0.59311, 0.35202])]
)
def test_a_version_1_bundle_of_a_fleet_scores_as_it_did(kind, scores):
    bundle = load_bundle(FIXTURES / f"{kind}-v1-fleet")
    result = replayed(read_recording(FIXTURES / "farm.csv"), bundle)
    assert result.score[[40, 120]] == pytest.approx(scores, rel=1e-3)


def test_a_version_1_envelope_scores_as_it_did():
    result = replayed(read_recording(FIXTURES / "run.csv"), load_bundle(FIXTURES / "envelope-v1"))
    assert result.score[[500, 700]] == pytest.approx([0.55441, 0.71287], rel=1e-3)


def test_a_version_1_run_keeps_its_levels():
    run = RunStore(FIXTURES).read("v1")
    assert (run.newest_s, run.epoch_s, run.levels) == (12.5, 1798180000.0, {"Fx": (-1.5, 2.0)})


def test_a_version_1_latch_keeps_its_cause():
    stop = read_latch(FIXTURES / "latch-v1.json")
    assert (stop.id, stop.time, stop.channels) == ("9f2c41d07be6a353", 6.0, ("Fy",))


def assert_is_the_stored_desk(state):
    tripped, shelved = state.points
    assert (state.commanded, state.commanded_by) == ("shadow", "desk 2 (127.0.0.1)")
    assert (tripped.status, tripped.alarm.id) == ("unacknowledged", "9f2c41d07be6a353")
    assert tripped.alarm.evidence.details == {"band": "1-2 Hz", "gain": None}
    assert (shelved.name, shelved.shelved_until_s) == ("flatline:Fx", 1797830100.0)


async def test_a_version_1_journal_keeps_its_events_states_and_undelivered_alarms(tmp_path):
    path = shutil.copy(FIXTURES / "journal-v1.sqlite3", tmp_path / "journal.sqlite3")
    journal = Journal(path, JournalConfig(keep_days=1e6), lambda _: None)
    journal.close()
    await journal.run()
    assert_is_the_stored_desk(journal.desks["rig"])
    assert [entry.seq for entry in journal.undelivered] == [2]
    events = read_events(path, Query(), oldest_first=True)
    assert [event["state"] for event in events] == ["raised", "shelved", "shadow"]


def test_a_version_1_partition_record_keeps_its_place_and_its_stop():
    record = Record.decode((FIXTURES / "record-v1.bin").read_bytes())
    assert_is_the_stored_desk(record.desks["rig"])
    assert (record.tables["farm"].seq, record.tables["farm"].assets) == (41, ["T1"])
    assert record.stops["rig"][0].channels == ("Fy", "My")
    assert [entry.seq for entry in record.outbox] == [2]


def test_what_a_version_1_site_has_learnt_opens_whole():
    store = Store(FIXTURES / "site-v1", "rig")
    index = store.read_index()
    assert [kept.verdict for kept in index.recordings] == ["healthy", "false"]
    assert index.rounds[0].bundles == {"models/pca-lstm": "models/pca-lstm.before-1"}
    run = store.read(index.recordings[0])
    assert (run.name, run.units, run.words_of("State")) == ("run 1.csv", ("N", "Nm"), ["Run"])
    assert (run.times[3], run.column("My").tolist()) == (0.3, [2, 3, 4, 5])


def test_a_version_1_site_is_written_on_as_version_2(tmp_path):
    store = Store(shutil.copytree(FIXTURES / "site-v1", tmp_path / "site"), "rig")
    old = store.read_index()
    store.write_index(old)
    assert store.read_index() == old.model_copy(update={"format_version": 2})


def test_a_version_2_site_opens_whole_with_its_runs_and_its_set_up(tmp_path):
    site = shutil.copytree(FIXTURES / "site-v2", tmp_path / "site")
    assert setup_in_use(load_config(site / "rigwatch.toml"), site, "rig") == "heavy"
    store = Store(site, "rig", "heavy")
    index, (run,) = store.read_index(), read_runs(site / "state" / "journal.sqlite3")
    assert (index.recordings[0].run, index.dulled) == (run.file, {"pca-lstm, jump": 1.5})
    assert (run.label, run.verdict, run.stops[0].time) == ("1 (Hs 0.1)", "good", 0.2)
    kept = read_recording(site / "state" / "runs" / "rig" / run.file)
    assert (kept.units, kept.column("My").tolist()) == (("N", "Nm"), [2, 3, 4, 5])
    assert store.read(index.recordings[0]).values.tolist() == kept.values.tolist()
    experience = read_experience(site, "rig", "heavy")
    assert (experience.quiet_runs, experience.drives["WP"].swing) == (2, 0.1)
    recipe = load_bundle(site / "model").manifest.recipe
    assert (recipe.read, recipe.exclude[0].end_s) == ({"timezone": "+01:00"}, None)


def test_a_version_1_bundle_with_parts_scores_as_it_did():
    bundle = load_bundle(FIXTURES / "normal-behaviour-v1-parts")
    parts = replayed(read_recording(FIXTURES / "farm.csv"), bundle).traces["normal-behaviour"]
    found = [parts.components[name].score[120] for name in ("T1/output", "T2/gearbox")]
    assert found == pytest.approx([0.01473, 0.56128], rel=1e-3)


def test_a_version_1_health_file_keeps_its_days_its_replacement_and_its_detector(tmp_path):
    shutil.copy(FIXTURES / "health-v1.sqlite3", tmp_path / "health.sqlite3")
    book = HealthBook(tmp_path)
    assert book.replacements("farm") == [("T2", "gearbox", 600.0)]
    output = book.histories(None, None)["farm"][0]
    assert (output.point, output.units[0]) == ("normal-behaviour:T1/output", "kW")
    assert (output.latest_health, output.energy.due) == pytest.approx((0.07193, 26134.4), rel=1e-3)

    bundle, farm = (
        load_bundle(FIXTURES / "normal-behaviour-v1-parts"),
        read_recording(FIXTURES / "farm.csv"),
    )
    pipeline = Pipeline("farm", [Model(bundle)])
    pipeline.carried = book.carried("farm")
    assert pipeline.carried["normal-behaviour"].model == model_key(bundle.manifest)
    going_on = replay(pipeline, farm.rows(slice(100, None))).score
    assert going_on == pytest.approx(replayed(farm, bundle).score[100:], rel=1e-3)
