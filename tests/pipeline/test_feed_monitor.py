"""When the permit is given, on a made-up clock."""

import numpy as np
import pytest

from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.pipeline.settings import DetectorSettings, LiveSettings, Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from tests.support.signals import waves

EPOCH_S = 1_750_000_000.0


class Bench:
    def __init__(self, bundle, gate=None, **live):
        model = Model(bundle, DetectorSettings(action="stop"))
        self.clock_s, self.row = 0.0, 0
        self.recording = waves(1, 120)
        pipeline = Pipeline("rig", [model], StreamSettings(gate=gate))
        self.monitor = FeedMonitor(pipeline, LiveSettings(**live), self.now)

    @property
    def now(self):
        return Now(self.clock_s, EPOCH_S + self.clock_s)

    @property
    def state(self):
        """Whether it permits, and its faults."""
        self.monitor.tick(self.now)
        return self.monitor.permits(self.now), sorted(self.monitor.faults)

    def feed(self, duration_s, rows=10, slowness=1.0, times=lambda t: t, values=lambda v: v):
        for _ in range(round(duration_s * 100 / rows)):
            block = self.recording.rows(slice(self.row, self.row + rows))
            self.row += rows
            self.clock_s += slowness * rows / 100
            self.monitor.push(times(block.times), values(block.values), rows, self.now)
        return self.state

    def wait(self, duration_s):
        self.clock_s += duration_s
        return self.state


@pytest.fixture
def bench(waves_bundle):
    return Bench(waves_bundle)


def test_no_permit_before_data_or_while_warming_up(bench):
    assert bench.state == (False, [])
    assert bench.feed(0.2) == (False, [])
    assert bench.feed(1) == (False, [])
    assert bench.monitor.sleeping_guards["pca-lstm"][0] == "changes that take 40 ms"
    assert bench.feed(0.4) == (True, [])


def test_silence_ends_the_permit_first_and_alarms_later(bench):
    bench.feed(2)
    assert bench.wait(0.3) == (True, [])
    assert bench.wait(0.1) == (False, [])
    assert bench.wait(2) == (False, ["stale"])
    bench.row += 240
    assert bench.feed(1.5) == (True, [])


def test_a_stream_that_never_starts_is_stale(bench):
    assert bench.wait(4) == (False, ["stale"])


def test_long_messages_keep_the_permit_between_them(bench):
    bench.feed(4, rows=200)
    assert bench.wait(2.1) == (True, [])


def test_duplicates_are_not_fresh_data(bench):
    bench.feed(5)
    for _ in range(30):
        bench.row -= 10
        state = bench.feed(0.1)
    assert state == (False, ["stale"])


def test_falling_behind_ends_the_permit_until_it_has_caught_up(bench):
    bench.feed(2)
    assert bench.feed(2, slowness=2) == (False, ["behind"])
    assert bench.feed(2, slowness=0.1) == (True, [])


def test_dated_samples_from_long_ago_get_no_permit(waves_bundle):
    assert Bench(waves_bundle).feed(2, times=lambda t: t + EPOCH_S) == (True, [])
    assert Bench(waves_bundle).feed(2, times=lambda t: t + EPOCH_S - 3600) == (False, ["behind"])


@pytest.mark.parametrize("factor", [0.5, 0.8, 2, 1000])
def test_the_wrong_rate_is_named_and_not_scored(bench, factor):
    assert bench.feed(1, times=lambda t: t * factor) == (False, ["wrong-rate"])
    assert bench.monitor.faults["wrong-rate"].evidence.details["rate_hz"] == pytest.approx(
        100 / factor
    )


def test_a_missing_channel_ends_the_permit_and_is_named(bench):
    bench.feed(2)
    assert bench.feed(0.5, values=lambda v: v * [1, np.nan, 1]) == (False, [])
    assert bench.feed(3, values=lambda v: v * [1, np.nan, 1]) == (False, ["not-scored"])
    assert bench.monitor.faults["not-scored"].evidence.channels == ("Fy",)


@pytest.mark.parametrize("allowed", [False, True])
def test_an_idle_rig_is_no_fault_and_is_permitted_only_on_request(waves_bundle, allowed):
    assert Bench(waves_bundle, "My > 100", permit_when_idle=allowed).feed(10) == (allowed, [])
