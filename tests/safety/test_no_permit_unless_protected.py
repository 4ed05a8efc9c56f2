"""Ordinary situations in which a rig is not protected, and so gets no permit."""

import json

import numpy as np
import pytest

from rigwatch.detect.bundle import load_bundle
from rigwatch.errors import Refused
from rigwatch.safety.stop import Stop
from rigwatch.serve.live_stream import LiveStream
from tests.safety.conftest import STOP_OVER_60, noise
from tests.support.model_site import (
    AWAKE_S,
    RIG_MODEL,
    STOPS_RIG,
    block,
    blocks,
    config_of,
    rig_run,
)
from tests.support.model_world import PERMIT_TOPIC, Link
from tests.support.wire import pysparkplug


def beyond_from(at_s, duration_s):
    x = noise(duration_s)
    x[round(at_s * 200) :] += 20
    return x


@pytest.mark.parametrize("how", ["reload", "take_over"])
@pytest.mark.parametrize(
    "before", [{"mode": "shadow"}, {"limits": [STOP_OVER_60 | {"action": "alarm"}]}]
)
def test_a_limit_that_is_broken_already_stops_once_it_may(limit_site, before, how):
    site = limit_site(**before).run(2, blocks({"x": beyond_from(1, 4)}))
    assert not site.stops
    if how == "take_over":
        site.service.kill()
    getattr(site.service, how)(config_of(rate_hz=200, limits=[STOP_OVER_60]))
    assert site.run(2.05).stops[0]["detector"] == "limit"


@pytest.mark.parametrize(
    ("owner", "name"), [(Stop, "caused_by"), (Link, "retain"), (LiveStream, "_announce")]
)
def test_an_error_between_alarm_and_latch_loses_neither(limit_site, monkeypatch, owner, name):
    x = noise(3)
    x[201] = 99  # and its alarm is over before the next tick
    site = limit_site(limits=[STOP_OVER_60 | {"off_delay_s": 0.005}]).run(1.001, blocks({"x": x}))

    def fail_once(*_, **__):
        monkeypatch.undo()
        raise RuntimeError("injected")

    monkeypatch.setattr(owner, name, fail_once)
    assert site.run(1.25).stops[0]["detector"] == "limit"
    assert "internal-error" in site.alarms


@pytest.mark.parametrize(
    ("rate_hz", "keys"),
    [
        (200, {"detectors": [STOPS_RIG]}),
        (1000, {"detectors": [STOPS_RIG]}),
        (200, {"limits": [STOP_OVER_60 | {"channel": "RotSpeed", "max": 150}]}),
        (10, {"limits": [STOP_OVER_60 | {"channel": "RotSpeed", "max": 150}]}),
    ],
)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_frozen_feed_loses_the_permit_with_one_alarm(site_with, rate_hz, keys, seed):
    run = rig_run(12, rate_hz=rate_hz, seed=seed)
    for column in run.values():
        column[3 * rate_hz : 8 * rate_hz] = column[3 * rate_hz]
    site = site_with(rate_hz=rate_hz, **keys).run(7.9, blocks(run, rate_hz, -(-rate_hz // 50)))
    assert site.permitted(2.8, 3.0)
    assert not site.permitted(4.0)
    assert site.alarms == ["frozen"]
    assert "health.flatline_s" in site.refusals["frozen"]
    assert site.run(11).permitted(10)


def test_a_feed_that_freezes_while_idle_cannot_hold_the_gate_shut(limit_site):
    x = noise(6)
    x[600:] = x[600]
    site = limit_site(gate="run = 1", permit_when_idle=True)
    site.run(5, blocks({"x": x, "run": np.zeros(1200)}))
    assert site.permitted(2.8, 3.0)
    assert not site.permitted(4.0)


@pytest.mark.parametrize(
    "x", [np.full(1200, 5.0), np.r_[noise(3), np.zeros(600)], np.repeat(noise(0.06), 100)]
)
def test_a_limits_channel_may_be_steady_at_rest_or_slow(limit_site, x):
    assert limit_site().run(6, blocks({"x": x})).longest_wait_s(0.2) < 0.15


def bundles_without_noise_levels():
    """As an earlier release trained them."""
    bundle = load_bundle(RIG_MODEL)
    channels = [c.model_copy(update={"quietest_step": None}) for c in bundle.manifest.channels]
    return {RIG_MODEL: bundle.changed(channels=tuple(channels))}


@pytest.mark.parametrize(
    ("factors", "named", "needs_noise"),
    [
        ({"RotSpeed": np.pi / 30}, "RotSpeed reads 9.549 times too small, as rad/s", False),
        ({"RotSpeed": 1 / 60}, "RotSpeed reads 60 times too small, as Hz", False),
        (dict.fromkeys(("Fx", "Fy", "Fz"), 1e-3), "Fx reads 1000 times too small, as kN", False),
        ({"Fy": 1e-3}, "Fy reads 1000 times too small", True),
        ({"RotTorq": 1e3}, "RotTorq reads 1000 times too large, as Nmm", False),
    ],
)
def test_other_units_get_no_permit_and_are_named(site_with, factors, named, needs_noise):
    run = {name: column * factors.get(name, 1) for name, column in rig_run(3).items()}
    for bundles in [None] if needs_noise else [None, bundles_without_noise_levels()]:
        site = site_with(bundles, detectors=[STOPS_RIG]).run(3, blocks(run))
        assert not site.permits_s
        assert named in site.refusals["wrong-units"]
        assert "wrong-units" in site.alarms
        site.service.close()


@pytest.mark.parametrize(
    "options",
    [
        {"speed_rpm": 40, "wind_m_s": 1},
        {"speed_rpm": 150, "wind_m_s": 4.5},
        {"speed_rpm": 40, "spin_up_s": 6},
        {"wave_height_m": 0.2, "waves_at_s": 0},
    ],
)
def test_another_operating_point_keeps_its_permit(site_with, options):
    site = site_with(detectors=[STOPS_RIG], mode="shadow")
    assert site.run(6, blocks(rig_run(6, **options))).longest_wait_s(AWAKE_S) < 0.15


def test_dated_samples_that_are_old_from_the_start_get_no_permit(limit_site):
    def run(**keys):
        site = limit_site(**keys)
        old = blocks({"x": noise(3)}, stamp=lambda s: site.start_epoch_s + s - 30)
        site.run(3, old)
        return site.permitted(0), site.view, site.service.close()

    is_permitted, view, _ = run()
    assert not is_permitted
    assert view["lag_s"] == pytest.approx(30, abs=0.1)
    assert "max_data_age_s" in view["refusals"][0]["text"]
    assert run(max_data_age_s=40)[0]


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_link_that_stalls_and_stays_behind_gets_no_permit(limit_site, is_dated):
    site = limit_site()
    sent = blocks({"x": noise(12)}, stamp=lambda s: s + is_dated * site.start_epoch_s)
    site.run(14, [(at_s + 3 * (at_s > 2), *message) for at_s, *message in sent])
    assert not site.permitted(2.5)
    assert list(site.refusals) == ["behind"]


def test_a_feed_cannot_stretch_its_own_timeout(limit_site):
    lengths, x = 4 * 2 ** np.arange(9), noise(20)
    ends = np.cumsum(lengths).tolist()
    sent = [
        (end / 200, "daq", block((end - n) / 200, 0.005, {"x": x[end - n : end]}))
        for end, n in zip(ends, lengths.tolist(), strict=True)
    ]
    site = limit_site().run(25, sent)
    assert site.permitted(0)
    assert not site.permitted(sent[-1][0] + 0.55)
    assert "permit_timeout_s" in site.refusals["stale"]


@pytest.mark.parametrize("key", ["arm_when", "gate"])
def test_state_channels_are_not_filtered(site_with, key):
    run = rig_run(4, rate_hz=1000, fault="generator-loss", fault_at_s=3.5)
    run["run"] = np.repeat([0.0, 1.0], [1003, 2997])
    site = site_with(rate_hz=1000, detectors=[STOPS_RIG], **{key: "run = 1"})
    site.run(4, blocks(run, 1000, 20))
    assert site.permitted(3.0, 3.5)
    assert 3.5 < site.stops[0]["time"] < 3.6


@pytest.mark.parametrize(("rows", "level", "trips"), [(1, 100, True), (500, 57, False)])
def test_limits_see_raw_samples(site_with, rows, level, trips):
    run = rig_run(2, rate_hz=1000) | {"x": np.zeros(2000)}
    run["x"][1002 : 1002 + rows] = level
    site = site_with(rate_hz=1000, detectors=[STOPS_RIG], limits=[STOP_OVER_60])
    site.run(2, blocks(run, 1000, 1))
    assert [(stop["time"], round(stop["at_s"], 3)) for stop in site.stops] == [
        (1.002, 1.003)
    ] * trips


@pytest.mark.parametrize("word", [b', "run": "RUNNING"', b""])
def test_an_arming_channel_that_has_no_number_gives_a_loud_alarm(limit_site, word):
    site = limit_site(arm_when="run = 1", permit_when_disarmed=True)
    states = [b', "run": 0'] * 200 + [word] * 800
    sent = [
        (row / 200, "daq", b'{"t": %.3f, "x": %f%b}' % (row / 200, x, state))
        for row, (x, state) in enumerate(zip(noise(5), states, strict=True))
    ]
    site.run(5, sent)
    assert site.permitted(0.5, 1.0)
    assert not site.permitted(1.4)
    assert "channel-missing" in site.alarms
    with pytest.raises(Refused, match="cannot be muted"):
        site.ask("shelve", alarm="channel-missing", duration_s=60)


def test_a_limits_channel_that_is_missing_while_idle_gives_a_loud_alarm(limit_site):
    x = noise(5)
    x[200:] = np.nan
    site = limit_site(gate="run = 1", permit_when_idle=True)
    site.run(5, blocks({"x": x, "run": np.zeros(1000)}))
    assert site.permitted(0.5, 1.0)
    assert not site.permitted(1.4)
    assert "channel-missing" in site.alarms
    assert "(x)" in site.refusals["channel-missing"]


@pytest.mark.parametrize(("ahead_s", "rows"), [(0.3, 4), (0.3, 1), (0.0, 4), (0.302, 4)])
def test_a_second_sender_ends_the_permit(limit_site, ahead_s, rows):
    ghost = blocks({"x": noise(8, 10, seed=1)}, rows=rows, stamp=lambda s: s + ahead_s)
    ghost = [(at_s - 0.001, *message) for at_s, *message in ghost if 2 < at_s < 6]
    site = limit_site().run(5.9, blocks({"x": noise(14)}, rows=rows) + ghost)
    assert not site.permitted(3.0)
    assert "second sender" in " ".join(site.refusals.values()).replace(
        "Two senders", "second sender"
    )
    assert site.run(13).permitted(12)


def test_idleness_is_judged_by_what_can_stop_the_rig(site_with):
    gated = load_bundle(RIG_MODEL).changed(gate="RotSpeed > 200")
    detectors = [STOPS_RIG | {"model": "gated"}, {"model": RIG_MODEL, "name": "other"}]
    site = site_with({"gated": gated}, detectors=detectors).run(3, blocks(rig_run(3)))
    assert (site.permits_s, list(site.refusals)) == ([], ["idle"])


@pytest.mark.parametrize("where", ["sources", "context"])
@pytest.mark.parametrize("max_age_s", [None, 60])
def test_a_stop_limits_channel_must_itself_be_fresh(limit_site, where, max_age_s):
    source = {"topic": "plc/x", "format": "value"} | ({"max_age_s": 60} if max_age_s else {})
    site = limit_site(channels=["y"], **{where: [source]})
    sent = blocks({"y": noise(8)}, stamp=lambda s: site.start_epoch_s + s)
    site.run(8, sent + [(tick / 10, "plc/x", b"%d" % (tick % 5)) for tick in range(20)])
    assert site.permitted(1, 2)
    assert site.permitted(3.6) == bool(max_age_s)
    assert site.alarms == ([] if max_age_s else ["channel-stale"])
    assert max_age_s or "max_age_s" in site.refusals["channel-stale"]


@pytest.mark.parametrize("channel", ["RotTorq", "Fx", "Fy"])
def test_a_step_that_falls_into_a_lost_block_is_caught(site_with, channel):
    run = rig_run(14)
    run[channel][2402:] -= 8 * run[channel].std()
    sent = blocks(run)
    del sent[600]
    assert site_with(detectors=[STOPS_RIG]).run(13, sent).stops[0]["time"] < 12.6


def test_a_small_share_of_judged_rows_earns_no_permit(limit_site):
    x = noise(8)
    x[400:][np.arange(1200) % 25 > 1] = np.nan
    site = limit_site().run(8, blocks({"x": x}))
    assert not site.permitted(3.0)
    assert "not-scored" in site.alarms


@pytest.mark.parametrize("keys", [{}, {"on_change": True, "max_age_s": 5}])
def test_a_limit_broken_in_samples_that_come_late_is_an_alarm(limit_site, keys):
    x, site = noise(8), limit_site(**keys)
    x[500] = 99
    sent = blocks({"x": x}, stamp=lambda s: site.start_epoch_s + s)
    site.run(8, [(at_s + 3 * (2 < at_s < 3), *message) for at_s, *message in sent])
    assert (site.alarms, site.stops) == (["late-limit:x"], [])


class Node:
    """A Sparkplug node with two devices, of which the stream reads one."""

    def __init__(self, site):
        self.site, self.sp, self.seq = site, pysparkplug(), 0

    def send(self, kind, device="", **values):
        stamp_ms = round((self.site.start_epoch_s + self.site.time_s) * 10) * 100
        metrics = [
            self.sp.Metric(
                stamp_ms,
                name * ("BIRTH" in kind) or None,
                self.sp.DataType.DOUBLE,
                value=value,
                alias=ord(name),
                is_historical=value > 90,
            )
            for name, value in values.items()
        ]
        self.seq = 0 if kind == "NBIRTH" else (self.seq + 1) % 256
        payload = (self.sp.NBirth if "BIRTH" in kind else self.sp.NData)(
            stamp_ms, self.seq, metrics
        )
        self.site.service.advance(
            0, [(f"spBv1.0/g/{kind}/n/{device}".rstrip("/"), payload.encode())]
        )

    def be_born(self):
        self.send("NBIRTH")
        self.send("DBIRTH", "other", z=0.0)
        self.send("DBIRTH", "rig", x=1.0, y=0.0)

    def report(self, duration_s):
        for tick in range(round(duration_s * 10)):
            self.site.run(round(self.site.time_s + 0.1, 1))
            self.send("DDATA", "rig", y=float(tick))


@pytest.fixture
def node(limit_site):
    keys = {"format": "sparkplug", "rate_hz": 10, "channels": ["y"], "max_age_s": 60}
    node = Node(limit_site(topic="spBv1.0/g/DDATA/n/rig", **keys))
    node.be_born()
    node.report(2)
    assert node.site.permitted(1)
    return node


def test_after_a_reconnect_sparkplug_metrics_are_stale_until_a_rebirth(node):
    site, requests = node.site, []
    site.service.link.on_request = requests.append
    site.service.do(site.service.disconnect)
    site.service.do(site.service.reconnect)
    node.report(3)
    assert not site.permitted(2.5)
    assert requests == ["spBv1.0/g/NCMD/n"]
    node.be_born()
    node.report(2)
    assert site.permitted(6)


def test_a_limit_broken_in_sparkplug_history_is_an_alarm(node):
    node.send("DDATA", "rig", x=99.0)
    node.report(0.3)
    assert (node.site.alarms, node.site.stops) == (["late-limit:x"], [])


def test_a_reconnect_ends_the_holds_of_other_formats(limit_site):
    site = limit_site(topic="plc/+", format="value", rate_hz=10, channels=["y"], max_age_s=60)
    site.run(2, [(0.0, "plc/x", b"1"), *((t / 10, "plc/y", b"%d" % t) for t in range(80))])
    assert site.permitted(1)
    site.service.do(site.service.disconnect)
    site.service.do(site.service.reconnect)
    assert not site.run(5).permitted(2.5)
    assert site.run(8, [(5.0, "plc/x", b"1")]).permitted(7)


@pytest.mark.parametrize("first_number", [1, 5000])
def test_a_foreign_permit_is_an_alarm_and_a_stop(limit_site, first_number):
    foreign = [(1 + tick / 10, PERMIT_TOPIC, b"%d" % (first_number + tick)) for tick in range(9)]
    site = limit_site().run(2, blocks({"x": noise(2)}) + foreign)
    assert (site.alarms, site.stops[0]["detector"]) == (["foreign-permit"], "foreign-permit")


def test_two_late_permits_of_the_last_process_stop_nothing(limit_site):
    late = [(0.5, PERMIT_TOPIC, b"812"), (0.5, PERMIT_TOPIC, b"813")]
    assert limit_site().run(4, blocks({"x": noise(4)}) + late).longest_wait_s(0.2) < 0.15


def test_a_stream_that_cannot_stop_says_so(limit_site):
    site = limit_site()
    assert json.loads(site.service.link.mode) == {"mode": "armed"}
    site.service.reload(config_of(rate_hz=200, limits=[STOP_OVER_60 | {"action": "alarm"}]))
    assert json.loads(site.service.link.mode) == {"mode": "shadow", "can_stop": False}
    assert [warning["name"] for warning in site.view["warnings"]] == ["cannot-stop"]


@pytest.mark.parametrize("how", ["reload", "start"])
def test_a_quick_restart_is_never_too_quick_for_the_watchdog(site_with, how):
    site = site_with(detectors=[STOPS_RIG]).run(3, blocks(rig_run(6)))
    if how == "start":
        site.service.kill()
    getattr(site.service, how)(config_of(detectors=[STOPS_RIG], max_lag_s=0.9))
    assert not site.run(6).permitted(3.01, 3.99)
    assert site.permitted(4, 3 + AWAKE_S)


@pytest.mark.parametrize("factor", [0.5, 0.85, 1.15, 2])
@pytest.mark.parametrize("rows", [1, 4])
def test_jitter_does_not_hide_a_wrong_rate(limit_site, factor, rows):
    jitter = np.random.default_rng(0)
    sent = blocks({"x": noise(10)}, rows=rows, stamp=lambda s: s * factor + jitter.normal(0, 5e-4))
    site = limit_site().run(5, [(at_s * factor, *message) for at_s, *message in sent])
    assert not site.permitted(3)
