"""The demo of normal-behaviour: of three turbines, one loses power and one's bearing runs hot."""

from dataclasses import replace

from rigwatch.demo.script import Script
from rigwatch.recordings import Recording
from rigwatch.simulate.scenario import simulate
from rigwatch.simulate.wind_farm import SIGNALS
from rigwatch.timetext import DAY_S

_DURATION_S, _FAULT_AT_S = 14 * DAY_S, 10 * DAY_S
_FAULTS = {1: None, 2: "power-loss", 3: "hot-bearing"}


def script() -> Script:
    story = (
        "Three simulated wind turbines report every 10 minutes, in changing weather. After ten "
        "days T2 gives a fifth less power than the wind offers, as it would with iced blades, and "
        "a bearing of T3 begins to run 8 °C too hot."
    )
    feeds = {f"farm/T{number}/scada": _turbine(number) for number in _FAULTS}
    return Script(story, feeds, _FAULT_AT_S)


def _turbine(number: int) -> Recording:
    """One seed gives them all the same weather."""
    fault = {"fault": _FAULTS[number], "fault_at_s": _FAULT_AT_S, "fault_turbine": number}
    (farm,) = simulate(
        "wind-farm",
        duration_s=_DURATION_S,
        seed=2,
        upsets_per_day=0,
        **(fault if _FAULTS[number] else {}),
    )
    return replace(farm.select([f"T{number}/{signal}" for signal in SIGNALS]), channels=SIGNALS)
