"""The table of machines by parts, with each part's trend, as both reports show it."""

import math
from collections.abc import Sequence
from typing import Any

from rigwatch.pipeline._part_history import PartHistory, health_table
from rigwatch.recordings.names import counted

_MOST_TRENDS = 60  # each adds some 20 kB a year


def health_facts(histories: Sequence[PartHistory], name: str, number: int) -> dict[str, Any] | None:
    """`name` stands for a machine that is in no fleet, and `number` goes into the links."""
    if not (scored := [history for history in histories if history.days]):
        return None
    worst = sorted(scored, key=lambda history: -history.worst_health)[:_MOST_TRENDS]
    anchors = {history.point: f"part-{number}-{at}" for at, history in enumerate(worst, 1)}
    table, rows = health_table(histories, by_latest=False), []
    for row in table["rows"]:
        cells = {cell["part"]: _cell(cell, anchors.get(cell["point"])) for cell in row["cells"]}
        energy = row["energy"]["text"] if row["energy"] else ""
        rows.append((row["asset"] or name, [cells.get(part) for part in table["parts"]], energy))
    return {
        "parts": table["parts"],
        "rows": rows,
        "has_energy": any(energy for _, _, energy in rows),
        "trends": [
            (anchors[one.point], one.component.subject, {"plot": one.trend(), "marks": {}})
            for one in worst
        ],
    }


def _cell(cell: dict[str, Any], anchor: str | None) -> dict[str, Any]:
    worst, alarmed = cell["worst"], cell["days_in_alarm"]
    return {
        "text": "Not scored" if math.isnan(worst) else f"{math.floor(100 * worst) / 100:.2f}",
        "alarmed": f"▲ {counted(alarmed, 'day')}" if alarmed else "",
        "anchor": anchor,
    }
