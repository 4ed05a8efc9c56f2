"""The OC4 DeepCwind semi-submersible with the NREL 5 MW turbine, on three catenary lines.

`lines`, `weather` and `floater` are the physics. `stream` runs one platform through time, and
`cases` draws the independent cases that a detector is trained on. docs/reference/simulators.md has
limits.
"""

from rigwatch.simulate.mooring.stream import FAULTS, Options, simulate

__all__ = ["FAULTS", "Options", "simulate"]
