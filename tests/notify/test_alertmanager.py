import json
import subprocess
import time
from datetime import datetime
from email.utils import formatdate

from aiohttp import web

from rigwatch.notify.alerts import AlertBook
from rigwatch.notify.settings import AlertmanagerConfig
from rigwatch.notify.standing import Standing
from tests.notify.parts import alarm, event, inbox, running, until
from tests.support.outside import program
from tests.support.processes import PATIENCE_S, free_port

START_S = 1.8e9
FIRING = Standing("rig", "pca-lstm", "high", START_S, alarm())


def spans(book, after_s, *standing, is_taken=True):
    """The start and end of each alert in a request, in seconds from START_S."""
    alerts = book.request(standing, START_S + after_s)
    if is_taken:
        book.accepted(START_S + after_s)
    return [
        tuple(
            datetime.fromisoformat(alert[key]).timestamp() - START_S
            for key in ("startsAt", "endsAt")
        )
        for alert in alerts
    ]


def test_firing_is_renewed_and_resolved_is_repeated_for_five_minutes():
    book = AlertBook("lab", resend_s=30, hold_s=60)
    assert spans(book, 0, FIRING) == [(0, 120)]
    assert spans(book, 90, FIRING) == [(0, 210)]
    assert spans(book, 100) == spans(book, 400) == [(0, 100)]
    assert spans(book, 401) == []


def test_a_brief_alarm_is_held_from_when_it_is_first_taken():
    book = AlertBook("lab", resend_s=30, hold_s=60)
    book.fire(FIRING)
    assert spans(book, 1, is_taken=False) == [(0, 121)]
    assert spans(book, 1000) == [(0, 1120)]
    assert spans(book, 1050) == [(0, 1170)]
    assert book.next_request_in_s(START_S + 1050) == 10
    assert spans(book, 1060) == [(0, 1060)]


def test_an_alarm_raised_during_a_request_does_not_count_as_taken():
    book = AlertBook("lab", resend_s=30, hold_s=0)
    book.request([], START_S)
    book.fire(FIRING)
    book.accepted(START_S)
    assert spans(book, 1) == [(0, 121)]


def test_a_clock_that_steps_back_gives_no_start_after_the_end():
    assert spans(AlertBook("lab", 30, 60), -3600, FIRING) == [(-3600, -3480)]


async def test_each_gets_everything_and_shelving_resolves_at_once():
    standing = []
    async with inbox() as first, inbox(503) as second:
        configs = [
            AlertmanagerConfig(name="first", url=first.url),
            AlertmanagerConfig(name="second", url=f"{second.url}/am/api/v2/alerts"),
        ]
        async with running(alertmanagers=configs, standing=lambda: standing) as (notifier, _):
            raised = event()
            standing.append(Standing("rig", "pca-lstm", "high", raised.at_s, raised.alarm))
            notifier.send(raised)
            await notifier.flush(PATIENCE_S)
            standing.clear()
            notifier.send(event("shelved"))
            await notifier.flush(PATIENCE_S)
    assert [box.requests[0].path for box in (first, second)] == [
        "/api/v2/alerts",
        "/am/api/v2/alerts",
    ]
    for box in (first, second):
        [firing], [resolved] = box.bodies[-2:]
        assert firing["labels"] == resolved["labels"]
        is_over = [
            datetime.fromisoformat(alert["endsAt"]) <= datetime.now().astimezone()
            for alert in (firing, resolved)
        ]
        assert is_over == [False, True]


async def test_a_clock_behind_alertmanagers_is_corrected_by_the_replys_date():
    its_s = time.time() + 150
    replies = (web.Response(headers={"Date": formatdate(its_s, usegmt=True)}) for _ in range(3))
    standing = [Standing("rig", "stale", "high", time.time())]
    async with (
        inbox(*replies) as box,
        running(
            alertmanagers=[AlertmanagerConfig(url=box.url, resend_s=30)], standing=lambda: standing
        ),
    ):
        await until(lambda: len(box.bodies) > 1)
    ends_s = [datetime.fromisoformat(alert["endsAt"]).timestamp() for [alert] in box.bodies[:2]]
    assert ends_s[0] < its_s < ends_s[1]


async def test_what_stood_before_the_start_is_sent_if_it_is_wanted():
    fleet = [Standing(f"wt-{number}", "stale", "high", START_S) for number in range(120)]
    unwanted = [FIRING, Standing("wt-0", "outside-range", "low", START_S)]
    async with inbox() as box:
        config = AlertmanagerConfig(url=box.url, streams=["wt-*"], min_priority="high")
        async with running(alertmanagers=[config], standing=lambda: fleet + unwanted):
            [alerts] = await until(lambda: box.bodies)
    assert [alert["labels"]["stream"] for alert in alerts] == [one.stream for one in fleet]


async def test_a_real_alertmanager_passes_on_an_alarm_that_ended_before_it_started(
    tmp_path, cleanup
):
    address = f"127.0.0.1:{free_port()}"
    config = AlertmanagerConfig(url=f"http://{address}", resend_s=1, hold_s=2)
    async with inbox() as pager, running(alertmanagers=[config]) as (notifier, _):
        notifier.send(event("raised"))
        notifier.send(event("cleared"))
        await until(lambda: notifier.counts["alertmanager", "failed"])
        route = {"receiver": "pager", "group_wait": "200ms", "group_interval": "1s"}
        receivers = [{"name": "pager", "webhook_configs": [{"url": pager.url}]}]
        (tmp_path / "alertmanager.yml").write_text(
            json.dumps({"route": route, "receivers": receivers})
        )
        server = start_alertmanager(tmp_path, address)
        cleanup.callback(server.wait)
        cleanup.callback(server.kill)
        await until(lambda: len(pager.bodies) == 2)
    assert [body["status"] for body in pager.bodies] == ["firing", "resolved"]
    [alert] = pager.bodies[0]["alerts"]
    assert alert["labels"] == {
        "alertname": "RigwatchAlarm",
        "instance": "lab",
        "stream": "rig",
        "point": "pca-lstm",
        "priority": "high",
        "severity": "warning",
    }
    assert alert["annotations"]["channels"] == "Fy"


def start_alertmanager(folder, address):
    command = [
        program("prometheus-alertmanager", "prometheus-alertmanager"),
        f"--config.file={folder / 'alertmanager.yml'}",
        f"--storage.path={folder}",
        f"--web.listen-address={address}",
        "--cluster.listen-address=",
    ]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL)
