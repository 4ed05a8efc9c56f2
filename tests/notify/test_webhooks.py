import math
import re
import ssl
import time

import pytest
import trustme
from aiohttp import web
from hypothesis import example, given
from hypothesis import strategies as st

from rigwatch.alarms.event import SERVICE, Event
from rigwatch.errors import InputError
from rigwatch.notify import receiver, webhook
from rigwatch.notify.notifier import Notifier
from rigwatch.notify.settings import WebhookConfig
from rigwatch.notify.wording import chat_line
from rigwatch.validation import validated
from tests.notify.parts import SILENCE, alarm, event, inbox, running, until
from tests.support.processes import PATIENCE_S, free_port


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(receiver, "FIRST_PAUSE_S", 0.001)


def hook(url, name="chat", **keys):
    return WebhookConfig(name=name, url=url, **keys)


async def deliver(notifier, *events):
    for one in events:
        notifier.send(one)
    await notifier.flush(PATIENCE_S)


async def test_the_body_is_the_event_and_a_line_of_text(tmp_path, monkeypatch):
    (tmp_path / "token").write_text("t0ken\r\n")
    async with inbox() as full, inbox() as brief, inbox() as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        hooks = hook(full.url, token_file="token"), hook(brief.url, "brief", body="text")
        async with running(*hooks, folder=tmp_path) as (notifier, health):
            stop = event("stopped", alarm(peak=math.inf))
            await deliver(notifier, stop)
    text = "rigwatch `lab`: `rig` STOPPED on `pca-lstm`, high priority, score inf, channels `Fy`"
    assert full.bodies == [stop.as_message() | {"peak": None, "text": text, "instance": "lab"}]
    assert full.requests[0].headers["Authorization"] == "Bearer t0ken"
    assert brief.bodies == [
        {"text": f"{text}: `{full.bodies[0]['sentence']} {full.bodies[0]['advice']}`"}
    ]
    assert not proxy.bodies
    assert not health


async def test_teams_gets_an_adaptive_card_in_which_text_stays_text():
    async with inbox() as box, running(hook(box.url, body="teams")) as (notifier, _):
        await deliver(notifier, event("stopped", alarm(stream="[x](y) {{DATE(1)}}")))
    [attachment] = box.bodies[0]["attachments"]
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    [block] = attachment["content"]["body"]
    assert {run["type"] for run in block["inlines"]} == {"TextRun"}
    assert "[x](y) { {DATE(1)}} STOPPED on pca-lstm" in "".join(r["text"] for r in block["inlines"])


async def test_filters():
    keys = {"min_priority": "high", "streams": ["wt-*"], "events": ["raised", "disarmed"]}
    async with inbox() as box, running(hook(box.url, **keys)) as (notifier, _):
        await deliver(
            notifier,
            event(cause=alarm(stream="wt-1")),
            event(cause=alarm(stream="wt-0", priority="critical")),
            event(cause=alarm(stream="wt-2", priority="medium")),
            event(cause=alarm(stream="wt-3"), is_muted=True),
            event("cleared", alarm(stream="wt-4")),
            event(cause=alarm(stream="rig")),
            Event(0.0, "wt-5", "disarmed", by="night shift"),
        )
    assert [body["stream"] for body in box.bodies] == ["wt-1", "wt-0", "wt-5"]


async def test_an_outage_keeps_the_order_and_is_reported_once():
    async with (
        inbox(503, 429, SILENCE, 500) as box,
        running(hook(box.url, timeout_s=1)) as (notifier, health),
    ):
        await deliver(notifier, event("raised"), event("cleared"))
    assert [body["state"] for body in box.bodies] == ["raised"] * 5 + ["cleared"]
    assert health == [("chat", f"{box.url[7:]} gave no answer in 1 s"), ("chat", None)]
    assert dict(notifier.counts) == {
        ("chat", "sent"): 2,
        ("chat", "failed"): 4,
        ("chat", "dropped"): 0,
    }


async def test_it_waits_as_long_as_it_is_asked_to():
    busy = web.Response(status=429, headers={"Retry-After": "1"})
    async with inbox(busy) as box, running(hook(box.url)) as (notifier, health):
        started_s = time.monotonic()
        await deliver(notifier, event())
    assert time.monotonic() - started_s > 0.99
    assert len(box.bodies) == 2
    assert not health


async def test_a_refusal_or_redirect_is_final_and_its_report_hides_the_url():
    async with inbox() as elsewhere:
        moved = web.Response(status=307, headers={"Location": elsewhere.url})
        async with (
            inbox(moved, 404) as box,
            running(hook(f"{box.url}/hooks/s3cret")) as (notifier, health),
        ):
            await deliver(notifier, event(), event(), event())
    assert len(box.bodies) == 3
    assert not elsewhere.bodies
    assert notifier.counts["chat", "dropped"] == 2
    assert health[0] == ("chat", f"{box.url[7:]} answered 307, a redirect. Give the final URL")


async def test_a_hung_receiver_delays_no_other_and_its_full_queue_keeps_the_stop(monkeypatch):
    monkeypatch.setattr(webhook, "MOST_QUEUED", 3)
    async with (
        inbox(SILENCE) as hung,
        inbox() as well,
        running(hook(hung.url, timeout_s=60), hook(well.url, "well")) as (notifier, _),
    ):
        notifier.send(event(note="first"))
        await until(lambda: hung.bodies)
        notifier.send(event("stopped", note="stop"))
        await until(lambda: len(well.bodies) == 2)
        for number in range(5):
            notifier.send(event(cause=alarm(priority="low"), note=str(number)))
        hung.closing.set()
        await deliver(notifier)
    assert [body["note"] for body in hung.bodies] == ["first", "stop", "3", "4"]
    assert notifier.counts["chat", "dropped"] == 3


async def test_it_gives_up_in_time():
    nobody = hook(f"http://127.0.0.1:{free_port()}/s3cret", retry_for_s=0.05)
    async with running(nobody) as (notifier, health):
        await deliver(notifier, event())
    assert notifier.counts["chat", "dropped"] == 1
    assert re.fullmatch(r"127\.0\.0\.1:\d+ cannot be reached\. [\w ]+", health[0][1])


async def test_a_mended_url_gets_what_was_waiting(tmp_path):
    config = WebhookConfig(name="chat", url_file="url")
    (tmp_path / "url").write_text(f"http://127.0.0.1:{free_port()}")
    async with inbox() as box, running(config, folder=tmp_path) as (notifier, health):
        notifier.send(event())
        await until(lambda: health)
        (tmp_path / "url").write_text(box.url)
        notifier.take_secrets_from(Notifier([config], [], tmp_path, "lab", list, print))
        await deliver(notifier)
    assert len(box.bodies) == 1
    assert health[-1] == ("chat", None)


async def test_news_of_a_failure_causes_no_more_news():
    failure = event(cause=alarm("notification-failed:chat", stream=SERVICE))
    async with (
        inbox() as chat,
        inbox(400) as other,
        running(hook(chat.url), hook(other.url, "other")) as (notifier, health),
    ):
        await deliver(notifier, failure)
    assert (len(chat.bodies), len(other.bodies), health) == (0, 1, [])


async def test_https_needs_a_trusted_certificate(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    async with inbox(tls=tls) as box:
        hooks = hook(box.url, ca_file="ca.pem"), hook(box.url, "wary", retry_for_s=0.001)
        async with running(*hooks, folder=tmp_path) as (notifier, health):
            await deliver(notifier, event())
    assert len(box.bodies) == 1
    assert health == [("wary", f"the certificate of {box.url[8:]} is not trusted. Check ca_file")]


@given(st.text())
@example("` @channel <!here> [x](y)\n# *big* \u202e")
def test_users_text_stays_inside_code_spans(text):
    def line(words):
        return chat_line(event(cause=alarm(words, channels=(words,)), by=words, note=words), "lab")

    hostile = line(text or " ")
    assert hostile.isprintable()
    assert not set("<>@") & set(hostile)
    assert re.sub("`[^`]+`", "", hostile) == re.sub("`[^`]+`", "", line("plain"))


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({}, "one of url, url_env and url_file"),
        ({"url": "chat.example/s3cret"}, "must be http"),
        ({"url": "https://me:s3cret@chat.example"}, "Move it to url_env"),
        ({"url_env": "https://chat.example/s3cret"}, "that url_env names is not set"),
        ({"url_file": "https://chat.example/s3cret"}, "that url_file names cannot be read"),
        ({"url_file": "two-lines"}, "must be http"),
        ({"url": "https://chat.example", "token_file": "two-lines"}, "one line"),
        ({"url": "https://chat.example", "ca_file": "two-lines"}, "holds no certificate"),
        ({"url": "https://chat.example", "events": ["stop"]}, "Did you mean 'stopped'"),
    ],
)
def test_bad_settings_are_explained_without_the_secret(tmp_path, keys, advice):
    (tmp_path / "two-lines").write_text("https://chat.example/s3cret\nHost: other")

    def build():
        config = validated(WebhookConfig, {"name": "chat"} | keys, "rig.toml")
        Notifier([config], [], tmp_path, "lab", list, print)

    with pytest.raises(InputError, match=advice) as error:
        build()
    assert "s3cret" not in str(error.value)
