"""A 1:50 model of a 5 MW turbine, in wind and waves."""

from rigwatch.simulate.rig.options import FAULTS, Options, varied_run
from rigwatch.simulate.rig.plant import CHANNELS, UNITS, Rig, simulate

__all__ = ["CHANNELS", "FAULTS", "UNITS", "Options", "Rig", "simulate", "varied_run"]
