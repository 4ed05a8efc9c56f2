"""What `init`, `learn` and `replay` make of SCADA and of snapshots."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

import rigwatch
from rigwatch.config import load_config
from rigwatch.journal._health_book import Changes, HealthBook
from rigwatch.pipeline._part_history import histories_of
from rigwatch.pipeline._replacements import Replacement
from rigwatch.recordings import Recording, write_recording
from rigwatch.timetext import DAY_S
from tests.scada.farm import MODEL, NEW_YEAR_S, dated
from tests.scada.site import changed, turbines, windy
from tests.support.command import command

KIND = "normal-behaviour"


def written(path, recording):
    write_recording(path, [recording.select([c for c in recording.channels if c != "fault"])])
    return path


def only(recording, *assets):
    return recording.select([c for c in recording.channels if c.startswith(assets)])


def site_from(tmp_path, recording):
    done = command("init", written(tmp_path / "history.csv", recording), "-o", tmp_path / "site")
    assert done.status == 0, done.err
    return tmp_path / "site" / "rigwatch.toml", " ".join((done.out + done.err).split())


def alarmed_points(config, recording):
    return [event.point for event in rigwatch.load(config).replay_in_full(recording).events]


def test_no_site_is_made_of_detectors_that_its_trial_found_noisy(tmp_path):
    history = changed(windy(45, 1), ("oil", "bearing"), 34, lambda values: values + 60)
    history = changed(history, "power", 34, lambda power: power / 2)
    done = command("init", written(tmp_path / "h.csv", history), "-o", tmp_path / "site")
    said = " ".join(done.err.split())
    assert done.status == 2
    assert all(words in said for words in ("normal-behaviour gave", "drift gave", "--exclude"))
    assert not (tmp_path / "site").exists()


@pytest.mark.long
def test_one_failing_part_in_the_history_costs_no_site_and_is_named(tmp_path):
    config, said = site_from(tmp_path, changed(windy(45, 1, 3), "T2/oil", 38, lambda v: v + 20))
    assert "often in alarm on T2/gearbox" in said
    assert "so check that they are: wind, ambient." in said
    report = (config.parent / "report.html").read_text()
    assert "Smallest lasting rise" in report
    assert not any(w in said + report for w in ("guard the rig", "uards the rig", "caught none"))


@pytest.mark.parametrize("has_the_others", [True, False])
@pytest.mark.long
def test_a_turbine_is_added_by_learning_a_recording_of_it(tmp_path, has_the_others):
    whole = dated(turbines(100, 1, 4, upsets_per_day=0))
    first, later = (
        whole.between(None, NEW_YEAR_S + 50 * DAY_S),
        whole.between(NEW_YEAR_S + 50 * DAY_S, None),
    )
    config, _ = site_from(tmp_path, only(first, "T1", "T2", "T3"))
    new = written(tmp_path / "new.csv", later if has_the_others else only(later, "T4"))
    done = command("learn", config, new)
    assert done.status == 0, done.out + done.err
    assert "now watches T4 too" in " ".join((done.out + done.err).split())
    faulty = changed(windy(6, 3, 4, first_day=70), "T4/bearing", 3, lambda values: values + 20)
    assert alarmed_points(config, faulty) == [f"{KIND}:T4/bearings"]


@pytest.mark.long
def test_learning_after_a_replacement_does_not_count_its_baseline_twice(tmp_path):
    whole = dated(changed(turbines(150, 1, upsets_per_day=0), "oil", 50, lambda v: v + 12))
    cut_s = NEW_YEAR_S + 50 * DAY_S
    config, _ = site_from(tmp_path, whole.between(None, cut_s))
    (config.parent / "state").mkdir(exist_ok=True)
    book, later = HealthBook(config.parent / "state"), whole.between(cut_s, None)
    book.add_replacements("rig", [Replacement("", "gearbox", cut_s)])
    trace, kept = rigwatch.load(config).replay_in_full(later).traces[KIND], Changes()
    for history in histories_of(KIND, trace.detector, trace.days):
        kept.parts["rig", history.point] = history
        kept.days |= {("rig", history.point, n): day for n, day in history.days.items()}
    book.save(kept)

    done = command("learn", config, written(tmp_path / "later.csv", later))
    assert done.status == 0, done.out + done.err
    days = rigwatch.load(config).replay_in_full(later).traces[KIND].days["gearbox"]
    sums = days[max(days)].channels["oil_temp"]
    assert sums.shifts / sums.rows == pytest.approx(12, abs=1.5)


@pytest.mark.skipif(sys.platform != "linux", reason="the peak's unit differs between systems")
@pytest.mark.long
def test_a_turbine_year_of_79_columns_takes_under_a_gigabyte(tmp_path):
    year, random = turbines(365, 3), np.random.default_rng(0)
    parts = ("gear_oil", "gen_winding", "trafo", "bearing", "converter")
    for at in range(73):
        noise = random.normal(size=len(year.times))
        heat = year.column("bearing_temp") + random.uniform() * year.column("oil_temp") + noise
        kind = ("avg", "min", "max", "std")[at % 4]
        year = year.with_channel(f"{parts[at // 4 % 5]}_{at // 4}_temp_{kind}", "°C", heat.round(1))
    arguments = ["init", written(tmp_path / "year.csv", year), "-o", tmp_path / "site"]
    # A child's ru_maxrss begins at its parent's, and this process may be the larger.
    script = (
        "import atexit, sys; from rigwatch.cli import main; "
        "atexit.register(lambda: print(open('/proc/self/status').read())); main(sys.argv[1:])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.partition("VmHWM:")[2].split()[0]) < 1_000_000


def snapshot(day, impact):
    """A second of a gearbox at a speed and load of its own, with a bearing's impacts."""
    random, times = np.random.default_rng(day), np.arange(12_800) / 12_800
    shaft_hz, load = 30 * random.uniform(0.8, 1.2), random.uniform(0.7, 1.4)
    hits = np.zeros(len(times))
    hits[:: round(12_800 / (4.7 * shaft_hz))] = impact
    values = random.normal(size=len(times)) + np.sin(2 * np.pi * 20 * shaft_hz * times)
    values += lfilter([1], [1, 0.5, 0.6], hits)
    return Recording(
        "s", NEW_YEAR_S + day * DAY_S + times, ("vibration",), ("g",), load * values[:, None]
    )


@pytest.mark.long
def test_a_snapshot_every_few_days_is_enough_to_find_a_cracked_bearing(tmp_path):
    files = [written(tmp_path / f"{day}.csv", snapshot(day, 0)) for day in range(0, 18, 3)]
    assert command("init", *files, "-o", tmp_path / "site").status == 0
    config = tmp_path / "site" / "rigwatch.toml"
    assert load_config(config).streams["rig"].runs.silence_ends_run
    for day, impact in enumerate([0, 0, 0, 7, 10], 30):
        assert ("kurtosis" in alarmed_points(config, snapshot(day, impact))) == bool(impact)


@pytest.fixture(scope="module")
def failing(tmp_path_factory):
    farm = changed(windy(200, 3, 3), "T2/oil", 100, lambda values: values + 20, 120)
    return written(tmp_path_factory.mktemp("logbook") / "farm.csv", dated(farm))


def test_a_logbook_gives_the_lead_time_of_each_failure_beside_chance(failing, tmp_path):
    (tmp_path / "log.csv").write_text(
        "Turbine,Component,Date\nT2,GEAR_BOX,2024-04-30\nT2,Generator bearing,2024-04-30\n"
        "T1,Gearbox,2024-04-30\nT3,<b>Yaw</b>,2024-05-01\nT3,Gearbox,2030-01-01\n"
        "T9,Gearbox,2024-04-30\nT2,Yaw gear,2024-04-30\n"
    )
    arguments = ("replay", MODEL, failing, "--labels", tmp_path / "log.csv")
    logbook = command(*arguments, "--json").json[0]["logbook"]
    failures = {(one["asset"], one["part"]): one for one in logbook["failures"]}
    named = failures.pop(("T2", "GEAR_BOX"))
    assert named["lead_s"] / DAY_S == pytest.approx(19.5, abs=0.5)
    assert named["chance"] == pytest.approx(60 / 200, abs=0.01)
    assert [one["lead_s"] for one in failures.values()] == [None] * 4
    assert [one["watched"] for one in failures.values()] == [True, True, False, False]
    assert logbook["healthy_time_in_alarm"] < 0.02

    assert (
        "It named the part in 1 of 5 failures"
        in command(*arguments, "--report", tmp_path / "r.html").out
    )
    assert "Left out of the logbook: 2 failures" in command(*arguments).err
    assert "&lt;b&gt;Yaw" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("turbine,component\nT1,gearbox\n", "no column of times"),
        ("Werk,component,time\nT1,gearbox,2024-02-01\n", "does not say which machine"),
        ("turbine,component,time\nT1,gearbox,2024-02-01\nT2,gearbox,\n", "row 2: the failure has"),
        (
            "turbine,component,time\nT1,gearbox,2024-02-01\nT1,gearbox,soon\n",
            "row 2: 'soon' is not",
        ),
    ],
)
def test_a_bad_logbook_is_explained(failing, tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    done = command("replay", MODEL, failing, "--labels", tmp_path / "log.csv")
    assert (done.status, message in " ".join(done.err.split())) == (2, True), done.err
