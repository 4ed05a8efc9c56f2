"""The OC4 platform's three catenary lines, quasi-static, from a table that MoorPy computes.

The table of the standard line ships as oc4_line.json, so MoorPy is needed only for another line.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import Field
from scipy.interpolate import PchipInterpolator

from rigwatch.errors import missing_extra
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

GRAVITY_M_S2 = 9.80665
WATER_KG_M3 = 1025.0
FULL_FOULING = 0.1  # of the line's mass and diameter
FULL_SHIFT_M = 20.0
BEARINGS_DEG = np.array([60.0, 180.0, 300.0])  # of each anchor; wind and waves run towards 0
SHIPPED_TABLE = Path(__file__).with_name("oc4_line.json")

_OUTWARDS = np.column_stack([np.cos(np.radians(BEARINGS_DEG)), np.sin(np.radians(BEARINGS_DEG))])
_ANCHORS_M = np.column_stack([837.6 * _OUTWARDS, np.full(3, -200.0)])
_FAIRLEADS_M = np.column_stack([40.868 * _OUTWARDS, np.full(3, -14.0)])
_HEIGHT_M, _HEIGHT_STEP_M = 186.0, 4.0  # of a fairlead above its anchor
# From slack to taut, for a line of the standard length.
_SPANS_M = np.concatenate([np.arange(600.0, 760.0, 10.0), np.arange(760.0, 841.0)])


class Line(StrictModel):
    line_length_m: float = Field(
        835.35, ge=825, le=880, description="The unstretched length of a mooring line."
    )
    line_mass_kg_m: float = Field(
        113.35, ge=50, le=400, description="The line's mass per metre, in air."
    )
    line_diameter_m: float = Field(
        0.0766, ge=0.02, le=0.2, description="The line's volume-equivalent diameter."
    )
    line_stiffness_n: float = Field(
        7.536e8, ge=1e8, le=5e9, description="The line's axial stiffness, EA."
    )


@dataclass(frozen=True)
class Damage:
    """The state of the mooring in each of several cases."""

    biofouling: Floats  # [cases], 0 to 1
    shifts_m: Floats  # [cases, 3 anchors, x and y]
    holding: Floats  # [cases, 3 lines]: 1, or 0 for a lost line

    @classmethod
    def of(
        cls, biofouling: Floats, anchor_shift: Floats, line: Floats, heading_deg: Floats
    ) -> "Damage":
        """One anchor (`line` is 1 to 3) has moved towards `heading_deg`, and no line is lost."""
        heading = np.radians(heading_deg)
        shift_m = FULL_SHIFT_M * anchor_shift * np.array([np.cos(heading), np.sin(heading)])
        moved = line[:, None] == np.arange(1, 4)
        return cls(biofouling, moved[..., None] * shift_m.T[:, None], np.ones(moved.shape))

    def without(self, line: Floats) -> "Damage":
        return Damage(self.biofouling, self.shifts_m, 1.0 * (line[:, None] != np.arange(1, 4)))

    def only(self, cases: np.typing.NDArray[np.intp]) -> "Damage":
        return Damage(self.biofouling[cases], self.shifts_m[cases], self.holding[cases])


def _spans_m(line: Line) -> Floats:
    return _SPANS_M + (line.line_length_m - Line().line_length_m)


def tabulate(line: Line) -> Floats:
    """Fairlead forces in N: [span, height, clean or fouled, horizontal or vertical]."""
    try:
        from moorpy.Catenary import catenary
    except ModuleNotFoundError:
        raise missing_extra("A line other than the OC4 standard", "mooring") from None
    spans_m = _spans_m(line)
    table = np.empty((len(spans_m), 3, 2, 2))
    for span, height, fouled in np.ndindex(table.shape[:3]):
        growth = 1 + FULL_FOULING * fouled
        displaced_kg_m = WATER_KG_M3 * np.pi / 4 * (line.line_diameter_m * growth) ** 2
        forces_n = catenary(
            spans_m[span],
            _HEIGHT_M + (height - 1) * _HEIGHT_STEP_M,
            line.line_length_m,
            line.line_stiffness_n,
            (line.line_mass_kg_m * growth - displaced_kg_m) * GRAVITY_M_S2,
        )
        table[span, height, fouled] = np.abs(forces_n[2:4])
    return table


def write_shipped_table() -> None:
    rows = np.rint(tabulate(Line())).astype(int).tolist()
    text = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    SHIPPED_TABLE.write_text(f"[\n{text}\n]\n", encoding="utf-8", newline="\n")


class Mooring:
    """Poses are [cases, 6]: surge, sway and heave in m, then roll, pitch and yaw in rad."""

    def __init__(self, spans_m: Floats, table: Floats) -> None:
        self._reach_m = spans_m[0], spans_m[-1]
        self._forces = PchipInterpolator(spans_m, table)

    def tensions_n(self, poses: Floats, damage: Damage) -> Floats:
        """At each fairlead: [cases, 3]."""
        return np.asarray(np.linalg.norm(self._pulls(poses, damage)[1], axis=-1))

    def loads(self, poses: Floats, damage: Damage) -> Floats:
        """The lines' force (N) and moment (N m) on the platform: [cases, 6]."""
        arms_m, pulls_n = self._pulls(poses, damage)
        return np.hstack([pulls_n.sum(axis=1), np.cross(arms_m, pulls_n).sum(axis=1)])

    def stiffness(self, poses: Floats, damage: Damage) -> Floats:
        """[cases, 6, 6], by finite differences."""
        loads = self.loads(poses, damage)
        steps = np.diag([1e-3] * 3 + [2e-5] * 3)
        slopes = [(loads - self.loads(poses + step, damage)) / step.sum() for step in steps]
        return np.stack(slopes, axis=-1)

    def _pulls(self, poses: Floats, damage: Damage) -> tuple[Floats, Floats]:
        arms_m = _turned(poses)
        reach_m = _ANCHORS_M - poses[:, None, :3] - arms_m
        reach_m[..., :2] += damage.shifts_m
        span_m = np.hypot(reach_m[..., 0], reach_m[..., 1])
        tabled_m = np.clip(span_m, *self._reach_m)
        low, middle, high = np.moveaxis(self._forces(tabled_m), 2, 0)
        rise = ((-reach_m[..., 2] - _HEIGHT_M) / _HEIGHT_STEP_M)[..., None, None]
        at_height = middle + rise * (high - low) / 2 + rise**2 * ((high + low) / 2 - middle)
        clean, fouled = np.moveaxis(at_height, 2, 0)
        forces_n = clean + damage.biofouling[:, None, None] * (fouled - clean)
        forces_n *= damage.holding[..., None]
        towards_anchor = reach_m[..., :2] / span_m[..., None]
        return arms_m, np.concatenate([forces_n[..., :1] * towards_anchor, -forces_n[..., 1:]], -1)


def _turned(poses: Floats) -> Floats:
    """The fairleads [cases, 3, xyz] after yaw, which may be large, and a small roll and pitch."""
    roll, pitch, yaw = poses[:, 3:, None].transpose(1, 0, 2)
    x, y, z = _FAIRLEADS_M.T
    x, y = x * np.cos(yaw) - y * np.sin(yaw), x * np.sin(yaw) + y * np.cos(yaw)
    return np.stack([x + pitch * z, y - roll * z, z + roll * y - pitch * x], axis=-1)


@cache
def mooring_of(line: Line) -> Mooring:
    if line != Line():
        return Mooring(_spans_m(line), tabulate(line))
    return Mooring(
        _SPANS_M, np.array(json.loads(SHIPPED_TABLE.read_text(encoding="utf-8")), dtype=float)
    )
