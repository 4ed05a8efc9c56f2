"""The three reports in headless Chromium, at desk and phone width, with no network."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.bundle import save_bundle
from rigwatch.journal.protection import Stretch
from rigwatch.journal.shift import summed_up
from rigwatch.recordings import write_recording
from rigwatch.report.shift import render_shift
from tests.alarms.test_shift import START_S, event
from tests.page.plots import assert_zooms_and_pans
from tests.site.made_up import basin_run
from tests.support.command import command
from tests.support.processes import eventually
from tests.support.signals import trained, waves

pytestmark = pytest.mark.xdist_group("page")


def assert_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    for summary in page.locator("details:not([open]) > summary").all()[::-1]:
        summary.click()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_replay_of_nine_runs_opens_on_its_worst_event(open_file, waves_model, tmp_path, markup):
    runs = [waves(seed, 20) for seed in range(1, 10)]
    runs[3] = inject(runs[3], Fault("step", "Fx", 12.0, size=0.5))
    runs[8] = inject(runs[8], Fault("step", "Fy", 15.0, size=-5))
    for number, run in enumerate(runs):
        write_recording(tmp_path / "runs" / f"{number}{markup}.csv", [run])
    done = command("replay", waves_model, tmp_path / "runs", "--report", tmp_path / "r.html")
    total = done.out.partition("All 9 files: 2 events in 2 of 9 files")[2]
    assert total.index("Fy fell from") < total.index("Fx rose from")

    page = open_file(tmp_path / "r.html")
    verdict = page.locator(".verdict.alarm")
    expect(verdict).to_contain_text(re.compile(r"2 events in 2 of 9 files.*8<img.*Fy fell", re.S))
    expect(verdict).to_be_in_viewport()
    expect(page.locator(".files tbody tr")).to_have_count(9)
    expect(page.locator("img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollHeight") < 4500
    expect(page.locator(".chart")).to_have_count(1)
    expect(page.locator(".chart .blamed").first).to_contain_text("Fy")
    assert_zooms_and_pans(page, page.locator(".chart"))

    page.get_by_role("link", name=f"3{markup}").click()
    expect(page.locator("#file-4 .band i")).to_be_visible()
    expect(page.locator("#file-4 td", has_text="Fx rose from")).to_be_visible()
    assert_fits_a_phone(page)


def test_a_drift_is_told_at_its_largest(open_file, tmp_path):
    save_bundle(trained("drift", [waves(seed) for seed in range(3)]), tmp_path / "drift")
    run = waves(5)
    run.column("My")[:] += np.interp(run.times, [10, 40], [0, 6])
    write_recording(tmp_path / "run.csv", [run])
    command("replay", tmp_path / "drift", tmp_path / "run.csv", "--report", tmp_path / "r.html")
    verdict = open_file(tmp_path / "r.html").locator(".verdict")
    expect(verdict).to_contain_text(re.compile(r"My has drifted (5\.[5-9]|6)"))


def commissioned(open_file, tmp_path, runs, *options):
    for number, run in enumerate(runs):
        write_recording(tmp_path / "runs" / f"{number}.csv", [run])
    done = command("init", tmp_path / "runs", "-o", tmp_path / "site", *options)
    assert done.status == 0, done.err
    return open_file(tmp_path / "site" / "report.html")


def answer(page, question):
    return page.locator(f".answers h2:has-text('{question}') + div")


def test_the_commissioning_report_opens_with_three_answers(open_file, tmp_path, markup):
    run = basin_run(0, 12)
    page = commissioned(open_file, tmp_path, [replace(run, channels=(markup, *run.channels[1:]))])

    def section(heading):
        return page.locator("section", has=page.get_by_role("heading", name=heading))

    expect(answer(page, "protected?")).to_contain_text("not protecting the rig yet")
    expect(answer(page, "ready to arm?").locator("strong")).to_have_text("Not yet.")
    expect(answer(page, "next?").locator("li")).to_contain_text(["run", "test-stop", "arm"])
    expect(page.locator(".answers")).to_be_in_viewport(ratio=1)

    watched = section("What is watched")
    expect(watched.get_by_role("row", name="G3")).to_contain_text("Surroundings")
    expect(watched.get_by_role("row", name="Guards the rig")).to_contain_text(markup)
    scale = page.locator(".scale", has_text="My")
    expect(scale.locator(".fault").first).to_contain_text(re.compile(r"0\.\d+ Nm, (at once|after)"))
    bounds, healthy, fault = (
        scale.locator(f".{kind} i").first.bounding_box() for kind in ("bounds", "healthy", "fault")
    )
    assert (
        bounds["x"] < healthy["x"] < healthy["x"] + healthy["width"] < bounds["x"] + bounds["width"]
    )
    assert fault["width"] < healthy["width"]
    low, high = map(float, re.findall(r"-?[\d.]+", scale.locator(".healthy").inner_text()))
    assert (low, high) == pytest.approx((run.column("My").min(), run.column("My").max()), abs=0.1)
    expect(section("How often")).to_contain_text("extrapolated")
    expect(section("What to record next")).to_contain_text("More runs")
    expect(page.locator("img")).to_have_count(0)
    assert_fits_a_phone(page)


@pytest.mark.long
def test_an_armed_site_that_will_catch_little_says_so_first_and_draws_every_guard(
    open_file, tmp_path
):
    names, random = tuple(f"F{n}" for n in range(18)), np.random.default_rng(0)
    noise = replace(
        waves(0, 10), channels=names, units=("N",) * 18, values=random.uniform(-1, 1, (1000, 18))
    )
    page = commissioned(open_file, tmp_path, [noise], "--stop")
    expect(answer(page, "protected?").locator("strong")).to_have_text(
        "This site will catch little."
    )
    expect(answer(page, "ready to arm?").locator("strong")).to_have_text("No.")
    expect(page.locator(".scale figcaption")).to_have_text(names)
    expect(page.locator(".scale", has_text="F17").locator(".fault").first).to_contain_text(
        "jump", ignore_case=True
    )


def test_a_shift_is_summed_up_with_its_stop_and_its_verdict(
    open_file, visit, start_rig, daq, mosquitto, connect, tmp_path, markup
):
    service, rig = start_rig(), connect(mosquitto.port)
    at = ("--config", service.config)
    eventually(lambda: len(rig.on("permit")) > 10)
    daq.noise["Fy"] = 8.0
    raised = rig.wait("alarm", state="raised", action="stop").json
    box = tmp_path / "state" / "black-boxes" / f"{raised['black_box']}.json"
    eventually(lambda: box.exists() and json.loads(box.read_text())["complete"])
    assert command("ack", raised["id"], "--verdict", "real", "--note", markup, *at).status == 0
    live = visit(service).locator(".stop")
    expect(live).to_contain_text("At ")
    shown_at = re.search(r"At (\S+)", live.inner_text())[1]
    live.page.close()
    service.process.terminate()
    service.process.wait()

    done = command("report", *at, "--since", "8h", "-o", tmp_path / "shift.html")
    assert re.match(r"1 stop and \d alarms?\. 'rig' was protected for \d", done.out), done
    page = open_file(tmp_path / "shift.html")
    expect(page.get_by_role("row", name="A stop is latched")).to_be_visible()
    stop = page.locator("details", has_text="rig stopped by")
    expect(stop).to_contain_text(re.compile("Fy (rose|fell|reached)"))
    expect(stop).to_contain_text(shown_at)
    expect(stop).to_contain_text(f"“{markup}”")
    expect(stop.locator(".mark")).to_have_text("Marked real")
    expect(stop.locator(".trip")).to_be_visible()
    assert_zooms_and_pans(page, stop.locator(".chart"))
    expect(page.get_by_role("row", name="Alarms an hour")).to_be_visible()
    expect(page.get_by_role("heading", name="The most frequent alarms")).to_be_visible()
    assert_fits_a_phone(page)


def test_the_shift_report_counts_as_isa_18_2_does(open_file, tmp_path):
    events = [
        *(event(580 + 2 * n, "raised", f"limit:F{n}") for n in range(20)),  # across ten o'clock
        event(3000, "raised", "stale", priority="low"),
        event(3001, "raised", "outside-range:Fx", action="notice"),
        *(event(at_s, "stopped", detector="limit") for at_s in (4000, 4100)),
        event(4200, "stopped", "test-stop", detector="test-stop"),
    ]
    running = [Stretch("rig", "protected", START_S, START_S + 7200, 7200)]
    report = render_shift(summed_up(events, running, START_S, START_S + 7200), tmp_path)
    (tmp_path / "shift.html").write_text(report, encoding="utf-8")
    page = open_file(tmp_path / "shift.html")
    expect(page.locator(".verdict")).to_contain_text("2 stops, 1 test stop and 20 alarms.")
    # From the first alarm until the sixteenth is ten minutes old: 630 s of 7200.
    expect(page.get_by_role("row", name="Time in a flood")).to_contain_text(re.compile(r"8\.8%|9%"))
    expect(page.locator("body")).to_contain_text("for one operator, averaged over at least 30 days")
