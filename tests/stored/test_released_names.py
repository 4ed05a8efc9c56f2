"""A program that was written against an earlier release still runs."""

import asyncio
from importlib import import_module
from operator import attrgetter
from pathlib import Path

from tests.support.model_site import Site, config_of
from tests.support.model_world import STOP_TOPIC, Disk, Link


def test_every_released_name_can_be_imported():
    """Each line of the file has a module, and then its public names."""
    for line in Path(__file__).with_name("released-names.txt").read_text().splitlines():
        path, *names = line.split()
        module = import_module(path)
        for name in names:
            attrgetter(name)(module)


def test_an_old_path_gives_the_present_module():
    assert import_module("rigwatch.serve.turns") is import_module("rigwatch.serve.scheduler")


def test_old_attributes_and_keywords_work(cleanup):
    from rigwatch.notify.standing import standing_of

    site = Site(config_of(rate_hz=10, limits=[{"channel": "x", "max": 1, "action": "stop"}]))
    cleanup.callback(site.service.close)
    site.ask("test-stop")
    stream = site.service.stream
    assert stream.latch.stop is stream.stopper.latch.stop is stream.interlock.stop
    assert stream.supervisor is stream.monitor
    assert len([*standing_of(desk=stream.desk, stop=stream.latch.stop, stopped_at_s=0)]) == 1


def test_a_desk_still_changes_its_own_mode():
    from rigwatch.alarms.desk import Act, Desk, DeskState

    events = []
    desk = Desk("rig", DeskState(), lambda _, event: events.append((event.kind, event.by)))
    desk.command("shadow", Act(0, "operator"))
    desk.configure("armed", 1)
    desk.hold_off("run = 1", True, 2)
    desk.hold_off("run = 1", False, 3)
    desk.configure("disarmed", 4)
    assert events == [
        ("shadow", "operator"),
        ("disarmed", "run = 1"),
        ("shadow", "run = 1"),
        ("disarmed", "the config"),
    ]


async def test_a_latch_still_trips_saves_and_resets():
    from rigwatch.alarms.stop import Stop

    from rigwatch.dispatch.latch import Latch, StopTopic

    sent, disk, stop = [], Disk(), Stop(id="1", detector="limit")
    link = Link(sent.append, None)
    latch = Latch(StopTopic(STOP_TOPIC, "1", "0"), "rig", disk, link)
    assert (latch.trip(stop), latch.trip(stop)) == (True, False)
    link.take_one()
    await latch.save()
    assert disk.stop is stop
    asyncio.get_running_loop().call_soon(link.take_one)
    await latch.reset()
    assert (latch.stop, disk.stop, sent) == (None, None, [b"1", b"0"])
