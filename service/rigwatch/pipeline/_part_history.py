"""The days of each part, as the table and the trends that the page and the reports show."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rigwatch.alarms.alarm import point_name
from rigwatch.alarms.wording import amount
from rigwatch.detect._components import Component, Sums
from rigwatch.detect.base import Detector
from rigwatch.pipeline._days import Day, Energy
from rigwatch.timetext import DAY_S, share_text

_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6}


class PartHistory(NamedTuple):
    detector: str
    component: Component
    units: tuple[str, ...]  # of its channels
    days: Mapping[int, Day]

    @property
    def point(self) -> str:
        return point_name(self.detector, self.component.subject)

    @property
    def latest_health(self) -> float:
        return self.days[max(self.days)].health if self.days else math.nan

    @property
    def worst_health(self) -> float:
        return max((day.health for day in self.days.values()), default=math.nan)

    @property
    def energy(self) -> Energy | None:
        each = [day.energy for day in self.days.values() if day.energy]
        return sum(each, Energy()) if each else None

    def trend(self) -> dict[str, Any]:
        """In the form of the page's plots, with a point a day."""
        numbers = sorted(self.days)
        times, days = [number * DAY_S for number in numbers], [self.days[n] for n in numbers]
        signals = []
        for name, unit in zip(self.component.channels, self.units, strict=True):
            sums = [day.channels.get(name, Sums()) for day in days]
            measured = [_mean(one.measured, one.rows) for one in sums]
            expected = [_mean(one.expected, one.rows) for one in sums]
            signals.append({"name": name, "unit": unit, "high": measured, "expected": expected})
        # Rounded down, so that a figure just under the threshold does not seem to reach it.
        health = [math.floor(1000 * day.health) / 1000 for day in days]
        return {"times": times, "signals": signals, "scores": {"Daily score": health}}


def histories_of(
    name: str, detector: Detector, days: Mapping[str, Mapping[int, Day]]
) -> Iterator[PartHistory]:
    units = {channel.name: channel.unit for channel in detector.manifest.channels}
    for component in detector.components:
        own = tuple(units[channel] for channel in component.channels)
        yield PartHistory(name, component, own, days.get(component.subject, {}))


def health_table(histories: Sequence[PartHistory], *, by_latest: bool) -> dict[str, Any]:
    """A row for each machine, with the worst first: by its latest day, or else by its worst."""
    by_asset: dict[str, list[PartHistory]] = {}
    for history in histories:
        by_asset.setdefault(history.component.asset, []).append(history)

    def rank(asset: str) -> float:
        each = (one.latest_health if by_latest else one.worst_health for one in by_asset[asset])
        return -max((health for health in each if not math.isnan(health)), default=-1.0)

    return {
        "parts": list(dict.fromkeys(history.component.name for history in histories)),
        "rows": [
            {
                "asset": asset,
                "cells": [_cell(history) for history in by_asset[asset]],
                "energy": _energy(by_asset[asset]),
            }
            for asset in sorted(by_asset, key=rank)
        ],
    }


def _cell(history: PartHistory) -> dict[str, Any]:
    return {
        "part": history.component.name,
        "point": history.point,
        "channels": history.component.channels,
        "latest": history.latest_health,
        "latest_at": history.days[max(history.days)].last_s if history.days else None,
        "worst": history.worst_health,
        "days": len(history.days),
        "days_in_alarm": sum(day.alarmed_rows > 0 for day in history.days.values()),
    }


def _energy(histories: Iterable[PartHistory]) -> dict[str, Any] | None:
    for history in histories:
        if (energy := history.energy) and energy.due > 0:
            lost, unit = energy.lost_running + energy.lost_standing, history.units[0]
            text = "None"
            if lost > 0:
                size = [_energy_text(lost * _WATTS[unit])] if unit in _WATTS else []
                cause = ["mostly by standing still"] * (energy.lost_standing > lost / 2)
                text = ", ".join([*size, share_text(lost / energy.due), *cause])
            return {
                "expected": energy.due,
                "lost_running": energy.lost_running,
                "lost_standing": energy.lost_standing,
                "unit": f"{unit}h" if unit else None,
                "text": text,
            }
    return None


def _energy_text(watt_hours: float) -> str:
    unit = "MW" if watt_hours >= 1e6 else "kW"
    return amount(float(f"{watt_hours / _WATTS[unit]:.3g}"), f"{unit}h")


def _mean(total: float, rows: float) -> float | None:
    return float(f"{total / rows:.5g}") if rows else None
