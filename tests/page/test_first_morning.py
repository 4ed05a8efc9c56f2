"""A campaign in the browser: from an empty site to an armed one, and on to a changed rig."""

import json
import re
import time
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from rigwatch.backtest.inject import Fault, inject
from tests.page.test_operator_page import confirm, expect_state, press
from tests.site.made_up import LOADS, basin_run, with_spike
from tests.support.command import command
from tests.support.processes import ServiceProcess, eventually

pytestmark = pytest.mark.xdist_group("page")

# A busy computer must not blind it, nor cut a run in two.
PATIENT = 'mode = "shadow"\nstale_after_s = 1.5\nmax_lag_s = 30\npermit_timeout_s = 1.5'


def waves(seed, duration_s=20.0):
    return replace(basin_run(seed, duration_s).select([*LOADS, "G3"]), channels=(*LOADS, "WP_1"))


def in_deeper_water(run):
    return replace(run, values=run.values + np.array([0, 0, 30, 0]))


class Lab:
    def __init__(self, service, client, page):
        self.service, self.page = service, page
        self._client, self._count = client, 0

    def send(self, run, name, speed=15):
        for first in range(0, len(run.times), 25):
            block = run.rows(slice(first, first + 25))
            columns = {channel: block.column(channel).tolist() for channel in run.channels}
            fields = {"t": block.times[0], "dt": 0.01, "run": name, **columns}
            self._client.publish("lab/daq", json.dumps(fields))
            time.sleep(0.25 / speed)

    def play(self, run, name, speed=15):
        """Return its row, once the run is over."""
        self.send(run, name, speed)
        row = self.page.locator("#run-rows tr", has_text=name)
        expect(row.get_by_role("button", name=re.compile("good$"))).to_be_enabled()
        return row

    def mark(self, row, verdict):
        button = row.get_by_role("button", name=re.compile(f"{verdict}$"))
        button.click()
        confirm(self.page, f"Mark {verdict}")
        expect(button).to_have_attribute("aria-pressed", "true")

    def tell(self, *words):
        done = command(*words, "--config", self.service.config)
        assert done.status == 0, done.err
        return done.out


@pytest.mark.long
def test_a_first_morning(tmp_path, mosquitto, connect, cleanup, visit, markup):
    site = tmp_path / "site"
    made = command("init", "-o", site, "--topic", "lab/daq", "--broker", mosquitto.url)
    assert "in at most 2 GB of disk" in made.out
    text = (site / "rigwatch.toml").read_text().replace('mode = "shadow"', PATIENT)
    service = ServiceProcess(site, text)
    cleanup.callback(service.kill)
    rig, page = connect(mosquitto.port), visit(service.start())
    lab, step = Lab(service, rig, page), page.locator("#next-step")
    expect(step).to_contain_text("Mark 3 runs good")
    assert "nothing to arm" in command("arm", "--config", service.config).err

    rows = [lab.play(waves(0), "calm", speed=6), lab.play(waves(1), "gentle")]
    rows.append(lab.play(waves(2), markup))
    for row in rows[:2]:
        lab.mark(row, "good")
    assert "need 3 good runs" in command("learn", service.config).err
    lab.mark(rows[2], "good")
    expect(step).to_contain_text("enough for the first models")
    expect(rows[0]).to_contain_text(re.compile("20 s.*Not scored.*No: nothing could stop it"))
    done = command("learn", service.config)
    assert done.out.startswith("rigwatch is not protecting the rig yet."), done.err
    lab.tell("reload")
    expect(step).to_contain_text("not ready to arm yet")

    for seed in range(3, 7):
        row = lab.play(waves(seed, 8), f"repeat {seed}")
    expect(row).to_contain_text(re.compile(r"0\.\d\d \(.*None.*No: in shadow"))
    expect(step).to_contain_text("ready to arm: 4 new runs in a row had no false stop")
    press(page.locator("#modes"), "Arm")
    expect(step).to_be_hidden()

    steep = lab.play(inject(waves(7, 8), Fault("gain", "WP_1", 0.0, size=1.5)), "steep")
    expect(steep).to_contain_text("goes beyond all that was learnt: WP_1 swings by")
    assert not page.locator(".alarm").get_by_role("button", name="Acknowledge").count()

    knocked = with_spike(with_spike(waves(8, 20), "Fy", 8.0, 3.0), "Fy", 18.0, 3.0)
    faulty = lab.play(knocked, "knocked", speed=6)
    stop = rig.wait("estop", stop=True).json
    expect_state(page, "Stopped")
    alarm = page.locator(".alarm", has_text="Critical")
    press(alarm, "Mark real")
    confirm(page, "Mark real")
    press(page.locator(".stop"), "Black box")
    expect(page.locator("#black-box-verdict")).to_have_text("Marked real")
    (marked,) = json.loads(service.http("/api/v1/events?state=marked")[1])
    assert (stop["time"], marked["id"]) == (8.0, stop["id"])
    expect(faulty).to_contain_text(re.compile("Stopped by pca-lstm.*Yes"))
    lab.mark(faulty, "good")
    assert "its alarm" in command("learn", service.config).err
    lab.mark(faulty, "faulty")
    expect(page.locator("#run-rows tr")).to_have_count(9)

    # The rig is changed, and its stop stays latched all the while.
    for seed in range(3):
        lab.play(in_deeper_water(waves(10 + seed, 12)), f"deep{seed}")
    lab.tell("mark", "deep0", "deep1", "deep2", "good")
    done = command("learn", service.config, "--setup", "deep")
    assert done.status == 0, done.err + done.out
    assert "The set-up goes without drift" in done.err
    assert "Taking the good runs 10 (deep0), 11 (deep1), 12 (deep2)" in done.err
    assert "now uses the set-up 'deep'" in lab.tell("use", "deep")
    expect(page.get_by_label("Set-up")).to_have_value("deep")
    expect(lab.play(waves(13, 4), "shallow")).to_contain_text("run 'rigwatch use default'")
    state = service.state()
    assert (state["stop"]["id"], state["mode"]) == (stop["id"], "armed")

    service.process.terminate()
    eventually(lambda: service.process.poll() is not None)
    assert "marked good" in lab.tell("mark", "steep", "good")
    listed = command("runs", site, "--json").json
    assert [run["verdict"] for run in listed[7:9]] == ["good", "faulty"]
    assert [run["setup"] for run in listed[-2:]] == ["default", "deep"]
    done = command("learn", service.config, "--setup", "default")
    assert (done.status, "run 9 (knocked)" in done.out) == (0, True), done.err
    assert command("report", site, "-o", tmp_path / "day.html").status == 0
    report = (tmp_path / "day.html").read_text()
    assert ("of its running time" in report, "9 (knocked)" in report) == (True, True)
    assert markup not in report
