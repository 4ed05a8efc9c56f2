"""Follows each tutorial: its commands, the output that it quotes, and what its pictures show.

All that differs from the page is that the ports are free ones. `make pictures` keeps the pictures.
"""

import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.processes import ServiceProcess, free_port

DOCS = Path(__file__).parents[2] / "docs"
STEP = re.compile(r"```(sh|text)\n(.*?)```|\]\(pictures/(\S+)\)|(Wait that long)", re.S)
OPERATORS = ("runs", "test-stop", "reset", "arm", "ack", "alarms", "replaced")


class Reader:
    def __init__(self, visit, open_file, cleanup):
        self.visit, self.open_file, self.cleanup = visit, open_file, cleanup
        self.service, self.broker_port = None, free_port()

    def type(self, line):
        program, verb, *rest = shlex.split(line)
        assert program == "rigwatch"
        if verb == "run":
            config = Path(rest[0]).resolve()
            port = f"[broker]\nembedded_port = {self.broker_port}"
            self.service = ServiceProcess(
                config.parent, config.read_text().replace("[broker]", port)
            )
            self.cleanup.callback(self.service.kill)
            self.service.start()
            return ""
        if verb in OPERATORS:
            rest += ["--config", self.service.config]
        elif verb != "init" and "--topic" in rest:
            rest += ["--broker", f"mqtt://127.0.0.1:{self.broker_port}"]
        done = subprocess.run(
            [sys.executable, "-m", "rigwatch", verb, *rest], capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line}: {done.stderr}"
        return done.stdout

    def look(self, picture):
        """What the picture is of, once it shows what the tutorial says that it does."""
        if picture in ("commissioning-report.png", "healthy-range.png"):
            page = self.open_file(Path("site/report.html").resolve())
            shown = page.locator(".answers" if "report" in picture else ".scale").first
            expect(shown).to_contain_text(
                "not protecting" if "report" in picture else "Stops below"
            )
            return shown
        if picture == "farm-report.png":
            page = self.open_file(Path("month.html").resolve())
            page.locator(".parts tr", has_text="T3").locator(".alarmed a").click()
            expect(page.locator(".trend[open] .signal")).to_be_visible()
            return page.locator("section", has=page.locator(".parts"))
        page = self.visit(self.service)
        if picture == "farm-page.png":
            expect(page.locator("#part-rows [data-state=alarm]")).to_have_count(1)
        else:
            expect(page.locator(".stop")).to_contain_text(re.compile("Most to blame.*RotTorq"))
            expect(page.locator(".stop").get_by_role("button", name="Black box")).to_be_visible()
        expect(page.locator("#live-plot .trace").first).to_be_visible()
        return page


def with_any_figures(quoted):
    return r"[\d.]+".join(map(re.escape, re.split(r"\d+\.\d+", quoted)))


@pytest.mark.parametrize("name", ["tutorial-rig.md", "tutorial-farm.md"])
@pytest.mark.long
def test_a_reader_gets_what_the_tutorial_says(
    name, visit, open_file, cleanup, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    pictures = Path(os.environ.get("RIGWATCH_PICTURES", tmp_path))
    reader, output = Reader(visit, open_file, cleanup), ""
    steps = STEP.findall((DOCS / name).read_text(encoding="utf-8"))
    for kind, lines, picture, wait in steps:
        if kind == "sh":
            output = "".join(reader.type(line) for line in lines.splitlines())
        elif kind == "text":
            for line in lines.splitlines():
                assert re.search(with_any_figures(line), output), output
        elif wait:
            time.sleep(3)
        else:
            shown = reader.look(picture)
            shown.screenshot(path=pictures / picture)
            getattr(shown, "page", shown).close()
    assert reader.service
