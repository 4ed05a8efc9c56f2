"""A stream as the HTTP API shows it."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import Any

from rigwatch.alarms.alarm import PRIORITIES
from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.alarms.causes import leaders
from rigwatch.alarms.states import ANNUNCIATED, State
from rigwatch.errors import NotFound, suggest
from rigwatch.pipeline.feed_monitor import Now
from rigwatch.recordings.names import listed
from rigwatch.safety.facts import Refusal
from rigwatch.safety.rules import WARNINGS
from rigwatch.safety.stop import Stop
from rigwatch.serve._part_keeper import PartKeeper
from rigwatch.serve._run_keeper import RunKeeper
from rigwatch.serve.commands import why_never_muted
from rigwatch.serve.live_stream import LiveStream, now

_LIST_ORDER = (State.UNACKNOWLEDGED, State.ACKNOWLEDGED, State.RETURNED)
_CALM_STATES = ("waiting", "idle", "ok")
_STREAMS_AT_ONCE = 20
_BETWEEN_RUNS = (
    "No samples arrive, as is expected between runs. The permit returns shortly after the DAQ "
    "starts sending, so start the DAQ before the rig. If it is sending already, in long blocks or "
    "bursts, set permit_timeout_s."
)


async def overview_of(
    streams: Mapping[str, LiveStream], own: AlarmList
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return each stream's view, and every point that is not normal."""
    views, points = {}, point_views(own)
    for count, (name, stream) in enumerate(streams.items(), 1):
        views[name] = stream_view(stream, now())
        points += point_views(stream.alarm_list, stream)
        if count % _STREAMS_AT_ONCE == 0:
            await asyncio.sleep(0)  # a stop may be waiting
    return views, points


def stream_view(stream: LiveStream, moment: Now) -> dict[str, Any]:
    interlock, facts = stream.interlock, stream.facts(moment)
    refusals, state = interlock.refusals(facts), interlock.state(facts)
    points = stream.alarm_list.points.values()
    is_alarmed = any(p.status in ANNUNCIATED and p.action != "notice" for p in points)
    lasting = [name for name, finding in facts.findings.items() if finding.is_lasting]
    expects_silence = _expects_silence(stream)
    if state == "blind" and lasting == ["stale"] and expects_silence:
        state = "waiting"
    warnings = {name: WARNINGS[name] for name in interlock.warnings}
    warnings |= stream.runs.warnings if stream.runs else {}
    if strangers := [*stream.feed.tally.unknown_assets]:
        warnings["unknown-asset"] = (
            f"Samples from {listed(strangers)} are not watched, since the models lack that name. "
            "To add a turbine, run 'rigwatch learn CONFIG FILE' on a recording of the farm with it."
        )
    return unwatched_view(stream.alarm_list, interlock.stop) | {
        "state": "alarm" if is_alarmed and state in _CALM_STATES else state,
        "can_stop": stream.can_stop,
        "permit": not refusals,
        "refusals": _refusal_views(refusals, is_silence_expected=expects_silence),
        "warnings": [{"name": name, "text": text} for name, text in warnings.items()],
        "runs": stream.runs and _runs_view(stream.runs, awaits_models=stream.awaits_models),
        "parts": stream.parts and _parts_view(stream.parts),
        "waking": _waking_views(stream) if state in ("waiting", "ok") else [],
        "scores": stream.scoreboard.latest,
        "assets": stream.scoreboard.assets,
        "gather_s": stream.rest.gathers_for_s,
        "lag_s": stream.monitor.lag_s,
        "rate_hz": stream.monitor.pipeline.input_rate_hz,
    }


def unwatched_view(alarm_list: AlarmList, stop: Stop | None) -> dict[str, Any]:
    """What is known of a stream that no process runs just now."""
    return {
        "state": "stopped" if stop else "blind",
        "mode": alarm_list.mode,
        "mode_by": alarm_list.mode_by,
        "can_stop": False,
        "permit": False,
        "refusals": _refusal_views([Refusal("stopped")] * bool(stop) + [Refusal("not-in-charge")]),
        "warnings": [],
        "runs": None,
        "parts": None,
        "waking": [],
        "stop": stop and stop.model_dump(mode="json"),
        "scores": {},
        "assets": {},
        "gather_s": 0.0,
        "lag_s": None,
        "rate_hz": None,
        "alarms": [alarm.as_message() for alarm in alarm_list.causes],
    }


def _expects_silence(stream: LiveStream) -> bool:
    """A silence that has lasted keeps the meaning that it began with."""
    if silence := stream.monitor.faults.get("stale"):
        return silence.is_wait_for_a_run
    return stream.monitor.silence_is_a_wait(is_stopped=stream.interlock.stop is not None)


def _runs_view(keeper: RunKeeper, *, awaits_models: bool) -> dict[str, Any]:
    run = keeper.open.run if keeper.open else None
    return {
        "under_way": run.label if run and run.number else None,
        "setup": keeper.plan.setup,
        "setups": keeper.plan.setups,
        "awaits_models": awaits_models,
        "awaits_feed": keeper.plan.awaits_feed,
    }


def _parts_view(keeper: PartKeeper) -> dict[str, Any]:
    assets = dict.fromkeys(history.component.asset for history in keeper.histories)
    return {"assets": [*assets], "revision": keeper.revision}


def _waking_views(stream: LiveStream) -> list[dict[str, Any]]:
    return [
        {"name": name, "guards": guards, "text": f"It cannot yet see {_either(guards)}."}
        for name, guards in stream.monitor.sleeping_guards.items()
    ]


def _either(things: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(things[:-1]), things[-1]]))


def _refusal_views(
    refusals: Iterable[Refusal], *, is_silence_expected: bool = False
) -> list[dict[str, str]]:
    return [
        {
            "name": one.name,
            "text": _BETWEEN_RUNS if is_silence_expected and one.name == "stale" else one.text,
        }
        for one in refusals
    ]


def point_views(alarm_list: AlarmList, stream: LiveStream | None = None) -> list[dict[str, Any]]:
    points = alarm_list.points.values()
    follows = leaders(points, alarm_list.gone) if len(points) > 1 else {}
    actions = stream.point_actions if stream and points else {}
    return [
        p.as_message(alarm_list.stream)
        | {
            "follows": follows.get(p.name),
            "can_mute": not why_never_muted(p.name, actions, alarm_list),
        }
        for p in points
    ]


def most_urgent_first(points: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    def urgency(point: dict[str, Any]) -> tuple[bool, int, int, float]:
        is_listed = point["status"] in _LIST_ORDER
        order = _LIST_ORDER.index(point["status"]) if is_listed else 0
        return (
            not is_listed,
            PRIORITIES.index(point["priority"]),
            order,
            -point.get("raised_at", point["since"]),
        )

    return sorted(points, key=urgency)


async def signals_view(stream: LiveStream, points: int, channels: list[str]) -> dict[str, Any]:
    known, stop = stream.feed.channels, stream.delivery.stop
    for name in channels:
        if name not in known:
            raise NotFound(f"'{stream.name}' has no channel '{name}'. {suggest(name, known)}")
    blamed = [*(stop.channels if stop else ())]
    blamed += [name for alarm in stream.alarm_list.causes for name in alarm.evidence.channels]
    subjects = stream.recent.subjects
    rows = subjects.snapshot() if subjects else None

    def plot() -> dict[str, Any]:
        found = stream.recent.shown.plot(points, channels or blamed, only=bool(channels))
        if subjects is None or rows is None:
            return found
        return subjects.added_to(found, rows, points, is_chosen=bool(channels))

    # A fast stream's 30 s are too many samples to go through in front of a stop.
    return await asyncio.to_thread(plot)
