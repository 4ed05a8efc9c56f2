"""The tower demo: a turbine stops unannounced."""

from rigwatch.demo.script import Script
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.scenario import simulate

_DURATION_S, _FAULT_AT_S = 1500.0, 780.0


def script() -> Script:
    pieces = list(
        simulate("tower", duration_s=_DURATION_S, seed=7, fault="stop", fault_at_s=_FAULT_AT_S)
    )
    feed = in_one_piece(pieces)
    return Script(
        "A simulated floating turbine runs in a 10 m/s wind, and stops after 13 minutes. With no "
        "SCADA feed, two detectors notice: cae sees the rotor's frequencies vanish from the "
        "tower's vibration, and kurtosis sees the generator's field vanish from the magnetometer.",
        {"turbine/tower/sensors": feed},
        _FAULT_AT_S,
    )
