"""The wind-farm demo, as an engineer goes through it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from rigwatch.demo.wind_farm import script
from rigwatch.recordings import write_recording
from tests.scada.farm import MODEL, Farm, dated
from tests.support.command import command

PHONE = {"width": 390, "height": 800}


@pytest.fixture(scope="module")
def demo():
    feeds = script().feeds
    first = next(iter(feeds.values()))
    names = [f"{topic.split('/')[1]}/{name}" for topic in feeds for name in first.channels]
    values = np.hstack([feed.values for feed in feeds.values()])
    return dated(replace(first, channels=tuple(names), units=first.units * 3, values=values))


@pytest.fixture
def farm(service_with, mosquitto, connect, demo):
    farm = Farm(service_with, mosquitto, connect, demo)
    farm.send(days=14)
    return farm


def cell(page, label):
    return page.locator("#part-rows").get_by_role("button", name=re.compile(label))


def measured_and_expected(strip):
    expect(strip.locator(".value")).to_contain_text("expected")
    assert strip.locator("path.expected").get_attribute("d")
    return [float(x) for x in re.findall(r"-?[\d.]+", strip.locator(".value").text_content())]


def test_the_page_leads_to_the_hot_bearing_and_the_lost_power(visit, farm):
    page = visit(farm.service)
    expect(page.locator("#part-rows th").last).to_have_text("T1")
    expect(page.locator("#part-rows [data-state=alarm]")).to_have_count(2)

    cell(page, "T3, bearings.*Alarm").click()
    expect(page.locator("#part-alarm")).to_contain_text(re.compile("bearing_temp .* above the"))
    measured, expected = measured_and_expected(page.locator("#part-plot .signal"))
    assert measured - expected == pytest.approx(8, abs=2)
    expect(page.locator("#live-plot .score strong")).to_have_text(["T3/bearings"])

    cell(page, "T2, output.*Alarm").click()
    strip = page.locator("#part-plot .signal", has_text="T2/power")
    measured, expected = measured_and_expected(strip)
    assert measured / expected == pytest.approx(0.8, abs=0.05)
    expect(page.locator("#part-curves")).to_contain_text("Power curve: power against wind")
    expect(page.locator("#part-rows tr", has_text="T2").locator(".energy")).to_contain_text("MWh")

    cell(page, "T3, bearings").click()
    page.get_by_role("button", name="It was replaced").click()
    page.get_by_role("button", name="Take a new baseline").click()
    expect(page.locator("#answer")).to_contain_text("new baseline for T3/bearings")
    expect(page.locator("#events")).to_contain_text("Part replaced")


def test_a_turbine_has_its_own_scores_in_view_on_a_phone(visit, farm):
    page = visit(farm.service)
    page.set_viewport_size(PHONE)
    expect(page.locator("#live-plot .signal").first).to_be_visible()
    page.locator("#assets .tile", has_text="T1").click()
    scores = page.locator("#live-plot .score")
    expect(scores.locator("strong")).to_have_text(["T1/output", "T1/bearings", "T1/gearbox"])
    expect(scores.first).to_be_in_viewport()
    assert all(float(text) < 1 for text in scores.locator(".value").all_text_contents())
    measured_and_expected(page.locator("#live-plot .signal", has_text="T1/oil_temp"))
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_a_shelved_alarm_and_one_from_before_a_restart_do_not_look_well(visit, farm):
    assert farm.ask("shelve", "normal-behaviour:T2/output", "--for", "1h").status == 0
    farm.restart()
    page = visit(farm.service)
    tiles = page.locator("#assets .tile")
    expect(tiles).to_contain_text(
        [re.compile("T2.*Alarm, shelved"), re.compile("T3.*Alarm"), "Not scored"]
    )
    expect(cell(page, "T2, output")).to_contain_text("Alarm, shelved")
    expect(page.locator("#alarms")).not_to_contain_text("Back to normal")


def test_the_report_has_the_table_and_each_trend_with_whole_names(open_file, demo, tmp_path):
    write_recording(tmp_path / "farm.csv", [demo])
    assert (
        command("replay", MODEL, tmp_path / "farm.csv", "--report", tmp_path / "r.html").status == 0
    )
    page = open_file(tmp_path / "r.html")
    expect(page.locator(".parts tbody tr").last).to_contain_text("T1")
    page.locator(".parts tr", has_text="T3").locator(".alarmed a").click()
    measured, expected = measured_and_expected(page.locator(".trend[open] .signal"))
    assert measured - expected == pytest.approx(8, abs=2)
    page.set_viewport_size(PHONE)
    names = page.locator(".label strong:visible")
    assert names.evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")
    assert "T2: Power curve: power against wind" in page.content()


def test_turning_the_alarms_off_is_put_in_a_farms_words(visit, farm):
    page = visit(farm.service)
    page.locator("#modes").get_by_role("button", name="Alarms off").click()
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text("Turn off the alarms of")
    assert not re.search(r"\brig\b|[Dd]isarm|stop", dialog.inner_text())
    dialog.get_by_role("button", name="Turn them off").click()
    expect(page.locator("#stream-state")).to_contain_text("Alarms off")
    assert not re.search(r"\brig\b|[Dd]isarm|permit", page.locator("#stream-status").inner_text())
