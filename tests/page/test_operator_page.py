"""The page in headless Chromium, against the real service and a real Mosquitto."""

import csv
import json
import re
import signal
from pathlib import Path

import pytest
from playwright.sync_api import expect

from rigwatch.recordings import write_recording
from rigwatch.simulate.scenario import simulate
from tests.page.plots import assert_zooms_and_pans
from tests.support.processes import eventually, rigwatch
from tests.support.signals import waves

pytestmark = pytest.mark.xdist_group("page")

TOKEN = "a-token-for-this-test"


def press(scope, name):
    scope.get_by_role("button", name=re.compile(f"^{name}")).click()


def confirm(page, verb, note=""):
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Note").fill(note)
    press(dialog, verb)


def downloaded_rows(page, label):
    with page.expect_download() as download:
        press(page, label)
    return list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))


def expect_state(page, word):
    expect(page.locator("#stream-state")).to_contain_text(word)


def test_a_trip_is_shown_acknowledged_reset_and_looked_into(
    visit, start_rig, daq, mosquitto, connect
):
    service, rig = start_rig(), connect(mosquitto.port)
    page = visit(service, tolerated=["409", "404"])
    page.get_by_label("Operator").fill("night shift")
    expect_state(page, "OK")
    banner = page.locator(".stop")
    expect(banner).to_have_count(0)

    daq.noise["Fy"] = 8.0
    blamed = rig.wait("estop", stop=True).json["channels"][0]
    expect_state(page, "Stopped")
    expect(banner.locator(".blame strong")).to_have_text(blamed)
    expect(page.locator("#live-plot .blamed").first).to_contain_text(blamed)
    expect(page).to_have_title(re.compile("1 STOPPED"))
    expect(banner).to_contain_text(re.compile(r"Fy (rose|fell|reached).*At \d\d:\d\d:\d\d"))

    press(banner, "Reset")
    confirm(page, "Reset")
    expect(page.locator("#answer.failure")).to_contain_text("'rig' stays stopped.")
    assert service.state()["stop"]

    alarm = page.locator(".alarm")  # one row, for the detector, the limit and what they bring
    expect(alarm).to_contain_text("limit:Fy")
    expect(alarm).to_contain_text("Critical")
    expect(alarm.get_by_role("button")).to_have_text(
        ["Acknowledge", "Mark false", "Mark real"]
    )  # a stop cannot be muted
    press(alarm, "Acknowledge")
    assert rig.wait("alarm", state="acknowledged").json["by"].startswith("night shift")

    press(banner, "Black box")
    press(page.locator("#black-box"), "Mark real")
    confirm(page, "Mark real")
    expect(page.get_by_role("row", name="Marked real")).to_contain_text("night shift")
    press(page, "Close")

    daq.noise["Fy"] = 0.0
    eventually(lambda: not service.state()["alarms"])
    press(banner, "Reset")
    confirm(page, "Reset", "cable refitted")
    rig.wait("estop", stop=False)
    expect(banner).to_have_count(0)
    expect(page.get_by_role("row", name="cable refitted")).to_contain_text("night shift")

    press(page.get_by_role("row", name="Stopped").filter(has_text="Black box"), "Black box")
    box = page.locator("#black-box")
    expect(box.locator(".trip")).to_be_visible()
    expect(box.get_by_role("status")).to_be_hidden()  # it has its end
    expect(box.locator(".score .over")).to_have_attribute("d", re.compile(r"^M[\d. LMZ]+$"))
    expect(box.locator(".blamed .trace").first).to_have_attribute(
        "d", re.compile(r"(L[\d. ]+){50}")
    )
    assert max(float(row["Fy"]) for row in downloaded_rows(page, "Download samples")) > 8
    assert_zooms_and_pans(page, box.locator(".chart"))

    press(page.locator("#trends"), "Zoom in")
    expect(page.locator("#trends-caveat")).to_contain_text("paused while zoomed")
    press(page.locator("#trends"), "Show all")
    expect(page.locator("#trends-caveat")).to_be_empty()

    page.reload()
    expect(page.get_by_label("Operator")).to_have_value("night shift")


def test_alarms_and_modes_are_operated_and_markup_stays_text(visit, start_rig, daq, markup):
    service = start_rig()
    page = visit(service)
    page.set_viewport_size({"width": 360, "height": 740})
    daq.noise[markup] = 1000.0
    loud, muted = (
        page.locator(f"#{name}-list .alarm", has_text=f"limit:{markup}")
        for name in ("alarm", "muted")
    )

    # Polling leaves a button, and the keyboard's focus on it, alone.
    loud.get_by_role("button", name="Shelve").focus()
    for _ in range(2):
        page.wait_for_event("response", lambda response: "overview" in response.url)
    page.keyboard.press("Enter")
    page.get_by_label("Duration").select_option("2 hours")
    confirm(page, "Shelve", markup)
    expect(muted).to_contain_text(f"“{markup}”")
    (shelved,) = page.request.get(f"{page.url}api/v1/alarms").json()
    assert shelved["shelved_until"] - shelved["since"] == pytest.approx(7200, abs=5)
    expect(page.locator("#events tr", has_text="Shelved")).to_contain_text(markup)
    expect(page.locator("#live-plot .label strong", has_text=markup)).to_be_visible()
    expect(page.locator("main img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    press(muted, "Unshelve")
    press(loud, "Out of service")
    confirm(page, "Take out of service")
    press(muted, "Return to service")
    expect(loud).to_have_attribute("data-status", "unacknowledged")
    press(page, "Acknowledge all")
    expect(loud).to_have_attribute("data-status", "acknowledged")

    press(page, "Test stop")
    page.keyboard.press("Enter")  # lands on Cancel
    press(page, "Disarm")
    confirm(page, "Disarm")
    expect_state(page, "Disarmed")
    assert (service.state()["mode"], service.state()["stop"]) == ("disarmed", None)
    press(page, "Shadow")
    confirm(page, "Shadow")
    expect(page.locator("#stream-badge")).to_have_text("shadow")
    press(page, "Arm")
    expect(page.locator("#stream-badge")).to_be_hidden()
    press(page, "Test stop")
    confirm(page, "Stop the rig")
    expect_state(page, "Stopped")


def test_the_guards_that_are_still_waking_are_named(visit, start_rig, mosquitto, connect):
    page, run = visit(start_rig()), waves(1, 3)
    block = {name: run.column(name).tolist() for name in run.channels}
    connect(mosquitto.port).publish("basin/daq", json.dumps({"t": 0, "dt": 0.01, **block}))
    waking = page.locator("#reasons li", has_text="pca-lstm is warming up")
    expect(waking).to_contain_text("It cannot yet see changes that take 160 ms")
    expect(waking).not_to_contain_text("take 40 ms")


def test_a_lost_service_never_looks_live_and_the_page_recovers(visit, start_rig, daq):
    service = start_rig()
    page = visit(service, tolerated=["net::ERR_"])
    lost = page.get_by_text("No connection")
    expect_state(page, "OK")

    service.process.send_signal(signal.SIGSTOP)  # connections are still accepted, and hang
    expect(lost).to_be_visible()
    expect_state(page, "Unknown")
    expect(page.locator(".meter strong")).to_have_text("unknown")
    service.process.send_signal(signal.SIGCONT)
    expect(lost).to_be_hidden()

    service.kill()
    expect(page.locator("#lost")).to_contain_text("cannot be reached")
    service.start()
    expect_state(page, "OK")
    expect(lost).to_be_hidden()
    expect(page.locator("#events tr", has_text="Started")).to_have_count(2)


def test_the_token_is_asked_for_and_works_behind_a_prefix(visit, start_rig, mosquitto, monkeypatch):
    monkeypatch.setenv("RIGWATCH_HTTP_TOKEN", TOKEN)
    page = visit(start_rig(), prefix="/basin/watch/", tolerated=["401"])
    field = page.get_by_label("Token", exact=True)
    field.fill("not-the-right-token")
    field.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("refused")
    field.fill(TOKEN)
    field.press("Enter")

    expect(page.locator(".meter strong")).to_have_text("not scored")  # no sample ever came
    assert any("started" in row.values() for row in downloaded_rows(page, "Download CSV"))
    page.reload()
    press(page, "Reload config")
    confirm(page, "Reload")
    expect(page.locator("#events")).to_contain_text("Reloaded")

    mosquitto.kill()
    expect(page.locator("#problem-list li").first).to_be_visible()


def test_five_hundred_streams_are_sorted_filtered_and_paged(visit, start_rig, daq):
    service = start_rig(
        "".join(
            f'[streams.unit-{n}]\ntopic = "farm/{n}"\nrate_hz = 1\nchannels = ["P"]\n'
            for n in range(499)
        )
    )
    assert service.http("/api/v1/streams/unit-321/test-stop", "POST")[0] == 200
    page = visit(service)
    tiles = page.locator(".tile")
    expect(tiles).to_have_count(500)
    expect(tiles.first).to_have_text(re.compile("unit-321.*Stopped"))

    page.get_by_label("Filter streams").fill("rig")
    expect(tiles).to_have_count(1)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#live-plot .signal")).to_have_count(4)
    page.get_by_text("Channels", exact=True).click()
    page.get_by_role("checkbox", name="Fy").uncheck()
    expect(page.locator("#live-plot .signal")).to_have_count(3)
    for _ in range(2):
        request = page.wait_for_event("request", lambda request: "signals" in request.url)
        assert "/streams/rig/" in request.url

    for turn in range(20):
        mode = ("arm", "shadow")[turn % 2 == 0]
        page.request.post(
            f"http://127.0.0.1:{service.port}/api/v1/streams/rig/{mode}",
            data={"note": f"turn {turn}."},
        )
    page.get_by_label("Stream of the history").select_option("rig")
    notes = page.locator("#events td", has_text="turn")
    expect(notes).to_have_text([f"turn {turn}." for turn in range(19, 4, -1)])
    press(page, "Older")
    expect(notes).to_have_text([f"turn {turn}." for turn in range(4, -1, -1)])
    expect(page.get_by_role("button", name="Older")).to_be_disabled()


def test_it_says_why_there_is_no_permit_and_takes_a_new_baseline(visit, start_rig, daq):
    page = visit(start_rig(max_lag_s=2))
    expect_state(page, "OK")
    reasons = page.locator("#reasons")
    expect(reasons).to_contain_text("Warning. The stop topic has not been tested")
    expect(page.get_by_role("button", name="New baseline")).to_be_hidden()

    daq.pause_s = 3.0
    expect(reasons).to_contain_text(
        re.compile(r"No permit\. Samples .*accept the present delay as normal.*\(behind\)")
    )
    press(page, "New baseline")
    confirm(page, "Take it")
    expect(reasons).not_to_contain_text("No permit")


def test_a_lasting_step_never_reads_as_back_to_normal(visit, start_rig, daq):
    page = visit(start_rig(), tolerated=["404"])
    expect_state(page, "OK")
    daq.offset["My"] = -9.0
    alarm = page.locator(".alarm")
    expect(alarm).to_have_attribute("data-status", "returned")
    expect(alarm).to_contain_text(re.compile("My fell from.*Inspect the rig.*its cause may remain"))
    expect(page.locator("main")).not_to_contain_text(re.compile("Back to normal|outside-range"))


def test_a_fleet_is_shown_by_turbine_with_no_stop_controls(
    visit, service_with, mosquitto, tmp_path
):
    service = service_with(f"""
        [broker]
        url = "{mosquitto.url}"
        [streams.farm]
        topic = "farm"
        detectors = [{{ model = '{Path(__file__).parents[2] / "models" / "wind-farm"}' }}]
    """).start()
    page = visit(service)
    fault = {"fault": "power-loss", "fault_turbine": 2, "severity": 2.5, "wind_m_s": 10}
    write_recording(tmp_path / "f.csv", simulate("wind-farm", duration_s=3 * 86_400, **fault))
    rigwatch(
        "publish", tmp_path / "f.csv", "--topic", "farm", "--broker", mosquitto.url, "--speed", 0
    )
    tiles = page.locator("#assets .tile")
    expect(tiles).to_contain_text([re.compile("T2.*Alarm.*below the expected"), "T1", "T3"])
    expect(page.locator("#facts")).to_contain_text("every 10 min")
    expect(page.locator("#facts")).not_to_contain_text("Permit")
    expect(page.locator(".operate").get_by_role("button")).to_have_text(["Alarms on", "Alarms off"])
    tiles.last.click()
    expect(page.locator("#live-plot .signal strong").first).to_contain_text("T3/")


def test_silence_before_and_between_runs_is_no_high_alarm(
    visit, service_with, mosquitto, waves_model, tmp_path
):
    service = service_with(f"""
        [broker]
        url = "{mosquitto.url}"
        [streams.rig]
        topic = "daq"
        detectors = [{{ model = '{waves_model}', action = "stop" }}]
    """).start()
    page = visit(service)
    alarm = page.locator(".alarm")
    expect(alarm).to_contain_text(re.compile("No samples have come yet.*Low.*Notice"))
    expect_state(page, "Waiting")
    expect(page.get_by_role("button", name="Acknowledge all")).to_be_disabled()

    write_recording(tmp_path / "run.csv", [waves(1, 1.5)])
    rigwatch("publish", tmp_path / "run.csv", "--topic", "daq", "--broker", mosquitto.url)
    expect(alarm).to_contain_text(re.compile("The run has ended.*Low.*Notice"))
    expect_state(page, "Waiting")
    expect(page.locator("#facts")).to_contain_text("Withheld")
