"""A floating turbine whose upwind anchor begins to drag."""

from rigwatch.demo.script import Script
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.scenario import simulate

_HOUR_S = 3600.0
_FAULT_AT_S = 3 * _HOUR_S


def script() -> Script:
    pieces = list(
        simulate("mooring", duration_s=8 * _HOUR_S, fault="anchor-drag", fault_at_s=_FAULT_AT_S)
    )
    motions = in_one_piece(pieces)
    return Script(
        "A simulated 5 MW floating turbine rides 3 m waves on three mooring lines. After three "
        "hours its upwind anchor begins to drag, by 16 m over the next four. From the platform's "
        "motions alone, rigwatch says which anchor has moved and how far.",
        {"platform/motions": motions},
        _FAULT_AT_S,
    )
