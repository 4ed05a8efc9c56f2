"""The routes of each part's health, and of replacements."""

import asyncio
from collections.abc import Sequence
from typing import Any

from pydantic import Field

from rigwatch.detect.base import Figure
from rigwatch.errors import NotFound
from rigwatch.pipeline._part_history import PartHistory
from rigwatch.recordings.names import listed
from rigwatch.serve._part_keeper import PartKeeper
from rigwatch.serve.commands import Signed
from rigwatch.serve.live_stream import LiveStream
from rigwatch.serve.service_base import ServiceBase
from rigwatch.timetext import time_text
from rigwatch.validation import StrictModel


class PartChoice(StrictModel):
    asset: str = Field("", max_length=200)
    part: str | None = Field(None, max_length=200)


class Replaced(Signed, PartChoice):
    at: float | None = Field(None, allow_inf_nan=False, ge=0, lt=1e11)
    undo: bool = False


async def health_view(service: ServiceBase, name: str, asked: PartChoice) -> dict[str, Any]:
    """The table, or with a part named, its trend."""
    stream, keeper = _parts_of(service, name)
    if asked.part is None:
        return keeper.table()
    history = keeper.find(asked.asset, asked.part)[0]
    whole = await keeper.whole(history)
    return await asyncio.to_thread(
        lambda: {"trend": whole.trend(), "curves": _curves(stream, history)}
    )


async def replace(service: ServiceBase, name: str, told: Replaced, origin: str) -> dict[str, Any]:
    async with service.unchanging():
        stream, keeper = _parts_of(service, name)
        parts, act = keeper.find(told.asset, told.part), told.act(origin)
        if told.undo:
            what = listed([one.component.subject for one in await keeper.undo(parts)])
            note = message = f"The latest new baseline of {what} is taken back."
        else:
            at_s = await keeper.replace(parts, told.at)
            what = listed([one.component.subject for one in parts])
            note = f"{what} from {time_text(round(at_s))}."
            message = (
                f"{name} takes a new baseline for {note} That needs a week of running, and until "
                f"then a fault there may be missed. {_ending_text(stream, parts)}"
            ).strip()
    stream.alarm_list.note("replaced", act._replace(note=f"{note} {act.note}".strip()))
    return {"stream": name, "points": [one.point for one in parts], "message": message}


def _ending_text(stream: LiveStream, parts: Sequence[PartHistory]) -> str:
    active = {alarm.point for alarm in stream.alarm_list.causes}
    if not (alarmed := [one.component.subject for one in parts if one.point in active]):
        return ""
    return (
        f"This ends the alarm on {listed(alarmed)} with the next samples. If the part was not "
        "replaced after all, take it back with 'rigwatch replaced' and --undo."
    )


def _parts_of(service: ServiceBase, name: str) -> tuple[LiveStream, PartKeeper]:
    if service.config.cluster:
        raise NotFound("A cluster does not keep the health of parts. One process does.")
    stream = service.stream(name)
    if stream.parts is None:
        raise NotFound(
            f"'{name}' has no alarms for single parts. Those need a normal-behaviour model. If it "
            "has an older one, train that again with 'rigwatch learn'."
        )
    return stream, stream.parts


def _curves(stream: LiveStream, history: PartHistory) -> list[dict[str, Any]]:
    """Those of the detector's figures that are no series in time, on the recent samples."""
    watch = next(w for w in stream.monitor.pipeline.watches if w.name == history.detector)
    samples = stream.recent.shown.samples
    if not len(samples):
        return []
    times, values = samples[:, 0], samples[:, 1:][:, watch.columns]
    figures = watch.detector.component_figures(history.component, times, values, len(times) - 1)
    return [_curve(figure) for figure in figures if figure.points]


def _curve(figure: Figure) -> dict[str, Any]:
    lines, points = (
        {name: [x.tolist(), y.tolist()] for name, (x, y) in series.items()}
        for series in (figure.lines, figure.points)
    )
    labels = {"title": figure.title, "x_label": figure.x_label, "y_label": figure.y_label}
    return labels | {"lines": lines, "points": points}
