"""One run of the simulated rig, its DAQ, its controller and rigwatch, in simulated time."""

import math
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from rigwatch.simulate.rig import Options, Rig
from tests.faults.daq import Daq, Mishap
from tests.support.model_site import STOPS_RIG, Site, config_of

WATCHDOG_S = 0.5  # as in docs/wire-the-stop.md
COMMANDS = ("reload", "restart", "takeover", "reset", "ack", "arm", "shadow", "disarm")
_STRIKING = ("generator-loss", "generator-fade", "pitch-runaway")
_FIRST_PERMIT_S, _AFTERMATH_S, _WIND_DOWN_S = 5.0, 3.0, 4.0
# While nothing happens, messages are handed over this many seconds at a time, which is quicker.
_CALM_STEP_S, _BUSY_S = 0.1, 0.6


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    rate_hz: int = 200
    message_s: float = 0.02
    clock: str = "counted"
    is_dated: bool = False
    speed_rpm: float = 85.0
    has_limit: bool = False
    fault: str | None = None
    fault_s: float = 4.0
    rise_s: float = 0.0
    mishaps: tuple[Mishap, ...] = ()  # of the feed, or one of COMMANDS
    # The rig does not obey, so that a reset finds it running away. Then no permit may flow.
    is_deaf: bool = False


@dataclass(frozen=True)
class Guarding:
    """What the config has for the rig."""

    keys: dict = field(default_factory=lambda: {"detectors": [STOPS_RIG]})
    bundles: dict = field(default_factory=dict)


RELEASED = Guarding()


@dataclass
class Outcome:
    stopped_by: str | None = None  # a detector, or "watchdog (its refusals)"
    stopped_s: float | None = None
    struck_s: float | None = None
    # It was permitted to run before the fault began, and armed from then until it was stopped.
    was_armed: bool = True
    least_clearance_m: float = math.inf
    highest_score: float = 0.0  # of what can stop it

    @property
    def is_strike(self):
        return bool(self.struck_s and self.was_armed)

    @property
    def is_watchdog(self):
        return (self.stopped_by or "").startswith("watchdog")


def carry_out(plan, guarding=RELEASED):
    true_hz = plan.rate_hz * (1.03 if plan.clock.startswith("fast") else 1)
    fault = {"fault": plan.fault, "fault_at_s": plan.fault_s, "rise_s": plan.rise_s}
    options = Options(
        seed=plan.seed, rate_hz=true_hz, speed_rpm=plan.speed_rpm, **(fault if plan.fault else {})
    )
    rig, outcome = Rig(options), Outcome()
    site = Site(_config(plan, guarding), guarding.bundles)
    with closing(site.service):
        _run(plan, guarding, rig, site, outcome)
        stream = site.service.stream
        stops = [watch.action == "stop" for watch in stream.monitor.pipeline.watches]
        scores = stream.recent.shown.scores[:, 1:][:, stops]
        outcome.highest_score = float(np.nanmax(scores, initial=0.0))
    if plan.is_deaf:
        outcome.was_armed &= site.permitted(rig.time_s - WATCHDOG_S)
    elif outcome.stopped_by and plan.fault in _STRIKING:
        rig.stop()
        rig.advance(round(_WIND_DOWN_S * true_hz))
    outcome.was_armed &= site.permitted(0, plan.fault_s)
    outcome.struck_s, outcome.least_clearance_m = rig.struck_at_s, rig.least_clearance_m
    return outcome


def _run(plan, guarding, rig, site, outcome):
    daq = Daq(plan, site.start_epoch_s * plan.is_dated)
    commands = sorted(mishap for mishap in plan.mishaps if mishap.kind in COMMANDS)
    events_s = [mishap.at_s for mishap in plan.mishaps] + [plan.fault_s] * bool(plan.fault)
    end_s = max([*events_s, 2.5]) + _AFTERMATH_S
    if plan.fault in _STRIKING:
        end_s = max(end_s, plan.fault_s + 1.2 * plan.rise_s + 6)
    rows, rate_hz = max(round(plan.message_s * plan.rate_hz), 1), rig.options.rate_hz
    calm_reads = max(int(_CALM_STEP_S / plan.message_s), 1)
    if not plan.clock.endswith("counted"):  # a longer wait would itself be a mishap
        calm_reads = min(calm_reads, 1 + int(0.025 / plan.message_s))
    sizes = np.random.default_rng([plan.seed, 2])
    while rig.time_s < end_s and not rig.struck_at_s and (plan.is_deaf or not outcome.stopped_by):
        is_busy = any(-_CALM_STEP_S < rig.time_s - at_s < _BUSY_S for at_s in events_s)
        reads = 1 if is_busy else calm_reads
        # A DAQ program that reads whatever has come sends blocks of any length.
        ends = np.cumsum(rows + sizes.integers(rows, size=reads) * (plan.clock == "at-end"))
        run, now_s = rig.advance(int(ends[-1])), rig.time_s + 1 / rate_hz
        parts = zip(np.split(run.times, ends[:-1]), np.split(run.values, ends[:-1]), strict=True)
        sent = [m for times, values in parts if len(times) for m in daq.messages(times, values)]
        earliest_s = 0.0 if is_busy else now_s + 0.005
        site.run(
            max(now_s, earliest_s), [(max(at_s, earliest_s), *message) for at_s, *message in sent]
        )
        while commands and commands[0].at_s <= rig.time_s:
            _command(site, plan, guarding, commands.pop(0).kind)
        if rig.time_s >= plan.fault_s:
            outcome.was_armed &= site.service.stream.alarm_list.mode == "armed"
        if not outcome.stopped_by and (stopped_by := _controller(site)):
            outcome.stopped_by, outcome.stopped_s = stopped_by, rig.time_s


def _controller(site):
    """It latches, so even a pause that has ended stops the rig."""
    if site.stops:
        return site.stops[0]["detector"]
    latest_s = [*(site.permits_s[-3:] or [min(_FIRST_PERMIT_S, site.time_s)]), site.time_s]
    if max(map(float.__sub__, latest_s[1:], latest_s)) > WATCHDOG_S:
        return f"watchdog ({', '.join(site.refusals)})"
    return None


def _config(plan, guarding, **keys):
    limits = [{"channel": "RotSpeed", "max": 150, "action": "stop"}] * plan.has_limit
    return config_of(**guarding.keys | {"rate_hz": plan.rate_hz, "limits": limits} | keys)


def _command(site, plan, guarding, verb):
    service = site.service
    if verb == "reload":
        service.reload(_config(plan, guarding, max_lag_s=1 - site.time_s / 1000))
    elif verb in ("restart", "takeover"):
        service.kill()
        (service.start if verb == "restart" else service.take_over)(_config(plan, guarding))
    else:
        service.command(verb)
