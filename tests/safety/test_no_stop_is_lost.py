"""Ways in which a stop could be lost, or cleared when it should not be."""

import json

import pytest

from rigwatch.errors import Refused
from tests.safety.conftest import noise
from tests.support.model_site import STOPS_RIG, blocks, rig_run


def test_a_stop_that_is_cleared_before_it_is_acknowledged_is_sent_again(limit_site):
    service = limit_site().service
    service.is_broker_prompt = False
    service.command("test-stop")
    service.link.retained = service.link.in_flight[0][0]  # the broker has it, and has not said so
    service.do(service.publish_on_stop_topic, b'{"stop":false}')
    service.link.take_one()
    service.is_broker_prompt = True
    service.advance(0.1)
    assert json.loads(service.link.retained)["stop"]


@pytest.mark.parametrize("mode", ["armed", "shadow"])
def test_another_clients_stop_latches_at_once_and_can_be_reset(limit_site, mode):
    site = limit_site(mode=mode).run(1, blocks({"x": noise(4)}))
    site.service.do(site.service.publish_on_stop_topic, b'{"stop": true}')
    assert site.run(2).view["stop"]["detector"] == "another-client"
    assert not site.permitted(1.01)
    assert site.service.disk.stop
    assert site.ask("reset")["was_stopped"]
    assert site.run(3).permitted(2.5)


@pytest.mark.parametrize(("verb", "mode"), [("reset", "armed"), ("arm", "shadow")])
@pytest.mark.parametrize(("fault", "rise_s"), [("generator-loss", 0), ("generator-fade", 3)])
@pytest.mark.parametrize("after_s", [0.5, 1.5, 3.0])
def test_a_reset_or_arming_in_mid_runaway_is_refused(site_with, verb, mode, fault, rise_s, after_s):
    run = rig_run(22, fault=fault, fault_at_s=12, rise_s=rise_s)
    site = site_with(detectors=[STOPS_RIG], mode=mode).run(12 + after_s, blocks(run, rows=20))
    with pytest.raises(Refused, match=r"'pca-lstm' alarm"):
        site.ask(verb)
    assert (site.view["mode"], bool(site.view["stop"])) == (mode, verb == "reset")


def test_a_reset_is_granted_once_the_rig_has_settled(site_with):
    run = rig_run(30)
    run["Fx"][2400:] += 3
    site = site_with(detectors=[STOPS_RIG]).run(26, blocks(run, rows=20))
    assert site.ask("reset")["was_stopped"]


def test_arming_beyond_a_limit_stops_the_rig(limit_site):
    site = limit_site(mode="shadow").run(1, blocks({"x": noise(2, 70)}))
    assert site.ask("arm")["mode"] == "armed"
    assert site.run(1.05).stops


def test_a_stop_topic_is_unproven_until_something_has_come_back(limit_site):
    site = limit_site().run(1, blocks({"x": noise(20)}))
    site.service.swallows_stops = True
    with pytest.raises(Refused, match="access rules"):
        site.ask("test-stop")
    with pytest.raises(Refused, match="did not pass it on"):
        site.ask("reset")
    assert site.view["stop"]
    assert [warning["name"] for warning in site.view["warnings"]] == ["stop-topic-unproven"]
    site.service.swallows_stops = False
    site.ask("reset")
    assert (site.view["stop"], site.view["warnings"]) == (None, [])


@pytest.mark.parametrize("keys", [{}, {"sources": [{"topic": "other", "on_change": True}]}])
def test_a_late_last_message_of_a_jittery_sender_still_trips(limit_site, keys):
    x = noise(2)
    x[-1] = 99
    sent = blocks({"x": x}, stamp=lambda s: s + 0.0013 * (round(s * 50) % 2))
    del sent[-2]
    assert limit_site(**keys).run(2.35, sent).stops[0]["detector"] == "limit"
