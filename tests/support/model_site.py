"""A model service as a commissioning engineer sees it: permits, stops, alarms and reasons."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from rigwatch.config import Config
from rigwatch.detect.bundle import load_bundle
from rigwatch.serve.live_stream import now
from rigwatch.serve.permit_timer import TICK_S
from rigwatch.serve.views import stream_view
from rigwatch.simulate.rig import CHANNELS, Options, Rig
from tests.support.model_service import ModelService
from tests.support.model_world import EPOCH_S

RIG_MODEL = Path(__file__).parents[2] / "models" / "rig"
STOPS_RIG = {"model": RIG_MODEL, "action": "stop"}
RIG_ENVELOPE = RIG_MODEL.with_name("rig-envelope")
BOUNDS_RIG = {"model": RIG_ENVELOPE, "action": "stop"}
AWAKE_S = 2.4  # by then the shipped model's quick guards are, and the permit has begun
RIG_CHANNELS = CHANNELS[:-1]


@cache
def _shipped():
    return {folder: load_bundle(folder) for folder in (RIG_MODEL, RIG_ENVELOPE)}


def config_of(**keys):
    stream = {"topic": "daq", "black_box": {"on": "off"}} | keys
    return Config.model_validate({"streams": {"rig": stream}})


def rig_run(duration_s, **options):
    """The simulated rig's channels, with nobody to stop it."""
    rig = Rig(Options(**options))
    run = rig.advance(round(duration_s * rig.options.rate_hz))
    return {name: run.column(name).copy() for name in RIG_CHANNELS}


def block(stamp_s, step_s, columns):
    lists = {name: [None if v != v else v for v in c.tolist()] for name, c in columns.items()}
    return json.dumps({"t": stamp_s, "dt": step_s, **lists}).encode()


def blocks(columns, rate_hz=200, rows=4, stamp=lambda first_s: first_s, topic="daq"):
    """Messages as (when its last sample is taken, topic, payload)."""
    count = len(next(iter(columns.values())))
    return [
        (
            (first + rows) / rate_hz,
            topic,
            block(
                stamp(first / rate_hz),
                1 / rate_hz,
                {name: np.asarray(c[first : first + rows]) for name, c in columns.items()},
            ),
        )
        for first in range(0, count, rows)
    ]


class Site:
    def __init__(self, config, bundles=None):
        self.permits_s, self.stops, self.events = [], [], []
        self._origin_s = 1000.0
        self._waiting = []
        self.service = ModelService(
            config,
            lambda _, event: self.events.append(event),
            self._hear_stop_topic,
            lambda: self.permits_s.append(self.time_s),
            _shipped() | (bundles or {}),
        )

    @property
    def time_s(self):
        return self.service.clock.steady_s - self._origin_s

    @property
    def start_epoch_s(self):
        return EPOCH_S + self._origin_s

    @property
    def view(self):
        return stream_view(self.service.stream, now())

    @property
    def runs(self):
        return [*self.service.run_book.values()]

    @property
    def refusals(self):
        return {refusal["name"]: refusal["text"] for refusal in self.view["refusals"]}

    @property
    def alarms(self):
        """The points that were raised and reached the operator, but for notices."""
        raised = (e for e in self.events if e.kind == "raised" and not e.is_muted)
        return [event.point for event in raised if event.alarm.action != "notice"]

    def permitted(self, from_s, until_s=float("inf")):
        return any(from_s <= at_s <= until_s for at_s in self.permits_s)

    def longest_wait_s(self, from_s):
        """For a permit."""
        return np.diff([from_s, *(t for t in self.permits_s if t > from_s), self.time_s]).max()

    def expect(self, *messages):
        """Each is (when it arrives, topic, payload)."""
        self._waiting = sorted([*self._waiting, *messages], key=lambda message: message[0])

    def run(self, until_s, messages=()):
        if messages:
            self.expect(*messages)
        while self.time_s < until_s:
            tick_s = (int(self.time_s / TICK_S + 1e-3) + 1) * TICK_S
            due_s = min(until_s, tick_s, *(message[0] for message in self._waiting[:1]))
            arrived = []
            while self._waiting and self._waiting[0][0] <= due_s:
                arrived.append(self._waiting.pop(0)[1:])
            self.service.advance(max(due_s - self.time_s, 0.0) + 1e-9, arrived)
        return self

    def ask(self, verb, **fields):
        """Wait for a command's answer, and return it, or raise its refusal."""
        task = self.service.command(verb, **fields)
        while not task.done():
            self.run(self.time_s + 0.02)
        return task.result()

    def _hear_stop_topic(self, payload):
        if (message := json.loads(payload))["stop"] and hasattr(self, "service"):
            self.stops.append(message | {"at_s": self.time_s})
