"""A farm through what a year brings: restarts, reloads, overhauls and new turbines."""

import json
import shutil
import subprocess
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import pytest

from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.journal._health_book import FILE_NAME, HealthBook
from rigwatch.recordings import write_recording
from tests.scada.farm import MODEL, Farm, dated
from tests.scada.site import DAY_ROWS, changed, turbines, windy
from tests.support.command import command
from tests.support.outside import program
from tests.support.processes import eventually, free_port
from tests.support.signals import replayed, trained

BEARING = "normal-behaviour:T3/bearings"


def with_hot_bearing(days=12, count=3):
    return dated(changed(windy(days, 3, count), "T3/bearing", 2, lambda values: values + 20))


@pytest.fixture
def farm_on(service_with, mosquitto, connect):
    return lambda recording, **keys: Farm(service_with, mosquitto, connect, recording, **keys)


@pytest.fixture
def farm(farm_on):
    farm = farm_on(with_hot_bearing())
    farm.send(days=4.5)
    farm.wait_for(BEARING)
    return farm


def events_of(farm, point):
    return [e["state"] for e in farm.get(f"events?alarm={point}")][::-1]


def reload_with_a_limit(farm):
    with farm.service.config.open("a") as config:
        config.write('limits = [{ channel = "T1/power", max = 9000 }]\n')
    assert "Changed: farm" in farm.ask("reload").out


def kill_once_saved(farm):
    book, last_s = HealthBook(farm.service.config.parent / "state"), farm.recording.times[647]
    eventually(lambda: [c for c in book.carried("farm").values() if c.last_s == last_s], "a save")
    farm.restart(is_killed=True)


@pytest.mark.parametrize("mishap", [Farm.restart, kill_once_saved, reload_with_a_limit])
@pytest.mark.long
def test_a_hot_bearing_goes_on_as_if_nothing_had_happened(farm, mishap):
    before, table = farm.standing[BEARING], farm.get("streams/farm/health")
    mishap(farm)
    assert farm.standing[BEARING]["id"] == before["id"]
    assert farm.get("streams/farm/health") == table
    farm.send(rows=1)
    unbroken = replayed(farm.recording, load_bundle(MODEL)).traces["normal-behaviour"]
    expected = {name: own.score[farm.row - 1] for name, own in unbroken.assets.items()}
    assert farm.service.state("farm")["assets"] == pytest.approx(expected, rel=1e-3)
    farm.send(days=1)
    assert events_of(farm, BEARING) == ["raised"]
    days = {
        cell["days"] for row in farm.get("streams/farm/health")["rows"] for cell in row["cells"]
    }
    assert days == {6}


def test_an_alarm_outlasts_a_retrained_model_but_not_one_without_its_part(farm_on, tmp_path):
    model = shutil.copytree(MODEL, tmp_path / "model")
    farm = farm_on(with_hot_bearing(), model=model)
    farm.send(days=4)
    farm.wait_for(BEARING)

    def retrain(**options):
        history = turbines(40, 1, 3, upsets_per_day=0)
        save_bundle(trained("normal-behaviour", [history], options=options), model)
        assert "Changed: farm" in farm.ask("reload").out

    retrain()
    farm.send(days=1)
    assert events_of(farm, BEARING) == ["raised"]
    retrain(parts="bearing_temp:shaft")
    [cleared] = eventually(lambda: farm.get(f"events?alarm={BEARING}&state=cleared"))
    assert cleared["note"] == "Its model was changed"
    farm.send(rows=12)
    assert "normal-behaviour:T3/shaft" in farm.standing


def test_old_data_sent_again_ends_what_was_carried_over_and_spoils_no_day(farm):
    trend = farm.get("streams/farm/health?asset=T3&part=bearings")["trend"]
    farm.restart()
    farm.row = 0
    farm.client.messages.clear()
    farm.send(days=1)
    farm.wait_for()
    assert farm.get("streams/farm/health?asset=T3&part=bearings")["trend"] == trend


def test_alarms_off_and_on_clears_no_alarm_and_announces_one_that_came_meanwhile(farm_on):
    farm = farm_on(changed(with_hot_bearing(), "T1/oil", 5, lambda values: values + 20))
    farm.send(days=4)
    first = farm.wait_for(BEARING)[BEARING]
    assert farm.ask("disarm").status == 0
    farm.send(days=3)
    gearbox = "normal-behaviour:T1/gearbox"
    assert farm.wait_for(BEARING, gearbox)[gearbox]["status"] == "suppressed"
    assert farm.ask("arm").status == 0
    assert {p["status"] for p in farm.wait_for(BEARING, gearbox).values()} == {"unacknowledged"}
    assert farm.standing[BEARING]["id"] == first["id"]


def test_a_replaced_part_gets_a_new_baseline_that_lasts_and_blinds_nothing(farm_on, tmp_path):
    recording = changed(with_hot_bearing(24), "T3/oil", 3, lambda values: values + 20)
    farm = farm_on(changed(recording, "T3/bearing", 20, lambda values: values + 10))
    gearbox = "normal-behaviour:T3/gearbox"
    farm.send(days=5)
    farm.wait_for(BEARING, gearbox)
    done = farm.ask("replaced", "t3", "Bearings", "--note", "new SKF")
    assert "T3/bearings from 2024-01-05 23:50" in " ".join(done.out.split()), done.err
    farm.send(days=11)
    farm.wait_for(gearbox)
    farm.restart()
    farm.send(days=4)
    assert events_of(farm, BEARING) == ["raised", "cleared"]
    farm.send(days=3)
    farm.wait_for(BEARING, gearbox)
    assert "new SKF" in farm.get("events?state=replaced")[0]["note"]

    write_recording(tmp_path / "all.csv", [farm.recording])
    [result] = command("replay", farm.service.config, tmp_path / "all.csv", "--json").json
    assert [event["point"] for event in result["events"]].count(BEARING) == 2


def test_a_replacement_that_is_told_late_takes_its_baseline_from_the_days_since(farm_on):
    farm = farm_on(changed(with_hot_bearing(20), "T3/bearing", 15, lambda values: values + 10))
    farm.send(days=14)
    farm.wait_for(BEARING)
    assert farm.ask("replaced", "T3", "bearings", "--at", "2024-01-03").status == 0
    farm.send(days=1)
    farm.wait_for()
    assert not [p for p in farm.get("alarms") if "new-baseline" in p["point"]]
    farm.send(days=3)
    farm.wait_for(BEARING)


def test_a_replacement_warns_of_the_alarm_that_it_ends_and_can_be_taken_back(farm):
    assert "ends the alarm on T3/bearings" in " ".join(farm.ask("replaced", "T3").out.split())
    farm.send(days=1)
    farm.wait_for()
    assert farm.ask("replaced", "T3", "main bearing", "--undo").status == 0
    farm.send(days=1)
    farm.wait_for(BEARING)
    kept = HealthBook(farm.service.config.parent / "state").replacements("farm")
    assert {one.part for one in kept} == {"output", "gearbox"}


def test_a_wrong_replacement_is_explained_and_stores_nothing(farm):
    for arguments, message in [
        (["T9"], "no machine 'T9'"),
        (["T3", "gaerbox"], "Did you mean 'gearbox'"),
        (["T3", "--at", "2014-01-03"], "Check the date"),
        (["T3", "--undo"], "none to take back"),
        (["T3", "--at", "2999-01-01"], "in the future"),
        (["T3", "--at", "12"], "a time on that clock"),
        (["T3", "--at", "Tuesday"], "Write it like"),
    ]:
        done = farm.ask("replaced", *arguments)
        assert (done.status, message in " ".join(done.err.split())) == (2, True), done.err
    assert not HealthBook(farm.service.config.parent / "state").replacements("farm")


def test_a_damaged_health_file_is_an_alarm_and_the_farm_is_still_watched(farm_on, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / FILE_NAME).write_bytes(b"not a database" * 100)
    farm = farm_on(with_hot_bearing())
    farm.send(days=4)
    assert (
        "move the file away"
        in farm.wait_for(BEARING, "health-not-saved")["health-not-saved"]["advice"]
    )
    (tmp_path / "state" / FILE_NAME).rename(tmp_path / "damaged")
    farm.wait_for(BEARING)
    assert len(HealthBook(tmp_path / "state").days("farm", BEARING)) == 4


def test_a_new_turbine_is_shown_with_the_way_to_add_it(farm_on):
    farm = farm_on(with_hot_bearing(1, count=4))
    farm.send(days=1)
    warnings = {one["name"]: one["text"] for one in farm.service.state("farm")["warnings"]}
    assert "from T4 are not watched" in warnings["unknown-asset"]
    assert "rigwatch learn" in warnings["unknown-asset"]


def test_the_table_the_reports_and_the_dashboard_agree(farm_on, tmp_path, cleanup):
    healthy = with_hot_bearing(6)
    farm = farm_on(changed(healthy, "T2/power", 3, lambda power: 0.8 * power))
    farm.send(days=6)
    rows = {row["asset"]: row for row in farm.get("streams/farm/health")["rows"]}
    assert [*rows][-1] == "T1"
    lost_kwh, found = (
        0.2 * healthy.column("T2/power")[3 * DAY_ROWS :].sum() / 6,
        rows["T2"]["energy"],
    )
    made_kwh = found["expected"] - found["lost_running"] - found["lost_standing"]
    assert made_kwh == pytest.approx(farm.recording.column("T2/power").sum() / 6, rel=0.02)
    # The simulated anemometers wander by a percent, and so what is expected by three.
    assert found["lost_running"] == pytest.approx(lost_kwh, abs=0.03 * found["expected"])
    [bearing] = farm.get("streams/farm/health?asset=T3&part=bearings")["trend"]["signals"]
    assert bearing["high"][-1] - bearing["expected"][-1] == pytest.approx(20, abs=1.5)

    port, prometheus = free_port(), tmp_path / "prometheus.yml"
    scrape = {
        "job_name": "rigwatch",
        "static_configs": [{"targets": [f"127.0.0.1:{farm.service.port}"]}],
    }
    prometheus.write_text(
        json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [scrape]})
    )
    flags = {
        "config.file": prometheus,
        "storage.tsdb.path": tmp_path / "tsdb",
        "web.listen-address": f"127.0.0.1:{port}",
    }
    process = subprocess.Popen(
        [program("prometheus", "prometheus"), *(f"--{k}={v}" for k, v in flags.items())],
        stderr=subprocess.DEVNULL,
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    dashboard = Path(__file__).parents[2] / "deploy/grafana/dashboards/rigwatch.json"
    table, trend, energy = (
        eventually(lambda panel=panel: query(port, panel["targets"][0]["expr"]), panel["title"])
        for panel in json.loads(dashboard.read_text())["panels"][-3:]
    )
    latest = {(a, c["part"]): c["latest"] for a, row in rows.items() for c in row["cells"]}
    assert table == trend == pytest.approx(latest)
    assert energy["T2", None] == pytest.approx(1 - made_kwh / found["expected"])

    farm.restart()
    assert command("report", farm.service.config, "-o", tmp_path / "shift.html").status == 0
    assert rows["T2"]["energy"]["text"] in (tmp_path / "shift.html").read_text()


def query(port, expression):
    asked = urlencode({"query": expression.replace("$stream", "farm")})
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}/api/v1/query?{asked}") as answer:
            found = json.load(answer)["data"]["result"]
    except OSError:
        return None
    return {(s["metric"]["asset"], s["metric"].get("part")): float(s["value"][1]) for s in found}
