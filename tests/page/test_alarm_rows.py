"""What an alarm's row, the banner and the black box tell an operator as a fault goes on."""

import re
import time

import pytest
from playwright.sync_api import expect

from tests.page.test_operator_page import confirm, expect_state, press
from tests.support.processes import eventually

pytestmark = pytest.mark.xdist_group("page")


def in_a_later_second():
    time.sleep(1.1)  # the page shows whole seconds


def test_a_row_keeps_its_onset_whatever_is_done_to_it(visit, start_rig, daq, markup):
    service = start_rig()
    page = visit(service, tolerated=["ERR_CONNECTION", "ERR_EMPTY_RESPONSE"])
    daq.offset[markup] = 100.0
    row = page.locator(".alarm", has_text=f"limit:{markup}")
    onset = row.locator("time").inner_text()
    assert re.search(r"\d\d:\d\d:\d\d", onset)

    def expect_onset(status):
        expect(row).to_have_attribute("data-status", status)
        assert row.locator("time").inner_text() == onset

    in_a_later_second()
    press(row, "Shelve")
    confirm(page, "Shelve")
    expect_onset("shelved")
    press(row, "Unshelve")
    press(row, "Acknowledge")
    expect_onset("acknowledged")

    service.process.terminate()
    service.process.wait()
    service.start()
    eventually(lambda: any("limit" in alarm["point"] for alarm in service.state()["alarms"]))
    page = visit(service)
    row = page.locator(".alarm", has_text=f"limit:{markup}")
    expect_onset("unacknowledged")
    daq.offset[markup] = 0.0
    expect_onset("returned")


def test_the_row_and_the_history_tell_of_the_peak(visit, start_rig, daq, markup):
    page = visit(start_rig())
    daq.offset[markup] = 55.0
    expect(page.locator("#alarms")).to_contain_text(re.compile(r"> reached 5\d"))
    daq.offset[markup] = 221.0
    for place in ("#alarms", "#events"):
        expect(page.locator(place)).to_contain_text(re.compile(r"> reached 22\d"))


def test_a_verdict_leaves_one_row_and_nothing_more_to_answer(visit, start_rig, daq):
    page = visit(start_rig())
    expect_state(page, "OK")
    daq.noise["Fy"] = 8.0
    row = page.locator(".alarm")
    expect(row).to_contain_text("more that came with it")
    daq.noise["Fy"] = 0.0
    press(row, "Mark false")
    confirm(page, "Mark false")
    expect(page.locator("#events")).to_contain_text("Marked false")
    page.reload()
    expect_state(page, "Stopped")
    assert row.count() <= 1
    expect(row.get_by_role("button", name="Acknowledge")).to_have_count(0)


@pytest.mark.parametrize("mode", ["Disarm", "Shadow"])
def test_shelving_is_not_offered_where_it_would_be_refused(visit, start_rig, daq, mode):
    page = visit(start_rig())
    expect_state(page, "OK")
    press(page.locator("#modes"), mode)
    confirm(page, mode)
    expect(page.locator("#stream-status")).not_to_have_attribute("data-mode", "armed")
    daq.noise["Fy"] = 8.0
    row = page.locator(".alarm", has_text="Fy").first
    expect(row).to_be_visible()
    expect(row.get_by_role("button", name=re.compile("Shelve|Out of service"))).to_have_count(0)


def test_the_silence_after_a_stop_is_expected_until_the_reset(visit, start_rig, daq):
    daq.epoch_s = time.time()
    service = start_rig(stale_after_s=3)
    page = visit(service)
    expect_state(page, "OK")
    press(page, "Test stop")
    confirm(page, "Stop the rig")
    expect_state(page, "Stopped")
    daq.close()
    expect(page.locator("#stream-status")).to_contain_text("as is expected between runs")
    expect(page.locator(".alarm", has_text="The run has ended")).to_contain_text("Low")
    assert "Check the sender and the topic" not in page.locator("body").inner_text()
    assert not service.state()["permit"]


def test_a_spike_of_one_sample_shows_through_the_trips_mark_on_a_phone(visit, start_rig, daq):
    page = visit(start_rig(), tolerated=["404"])
    page.set_viewport_size({"width": 360, "height": 740})
    expect_state(page, "OK")
    daq.spike["Fy"] = 20.0
    press(page.locator(".stop"), "Black box")
    box = page.locator("#black-box")
    expect(box.get_by_role("status")).to_be_hidden()
    mark = box.locator(".overlay .trip").evaluate(
        "node => (({ borderLeftStyle, backgroundColor }) => [borderLeftStyle, backgroundColor])"
        "(getComputedStyle(node))"
    )
    assert mark[0] == "none"
    assert float(re.findall(r"[\d.]+", mark[1])[3]) < 0.3
    assert box.locator(".axis span").count() >= 2


def test_the_runs_are_listed_again_after_a_look_at_another_stream(visit, start_rig, daq):
    other = '[streams.tank]\ntopic = "tank"\nrate_hz = 1\nchannels = ["level"]\nstale_after_s = 600'
    service = start_rig(other)
    page = visit(service)
    for name, rows in (("rig", 1), ("tank", 0), ("rig", 1)):
        page.locator("#tiles button", has_text=name).click()
        expect(page.locator("#stream-name")).to_have_text(name)
        expect(page.locator("#run-table tbody tr")).to_have_count(rows, timeout=3000)
