"""The demo of normal-behaviour: one turbine of three loses a fifth of its power."""

from dataclasses import replace

from rigwatch.demo.script import Script
from rigwatch.simulate.scenario import simulate
from rigwatch.simulate.wind_farm import SIGNALS
from rigwatch.timetext import DAY_S

_DURATION_S, _FAULT_AT_S = 3 * DAY_S, 2 * DAY_S


def script() -> Script:
    (farm,) = simulate(
        "wind-farm",
        duration_s=_DURATION_S,
        seed=2,
        upsets_per_day=0,
        fault="power-loss",
        fault_at_s=_FAULT_AT_S,
        fault_turbine=2,
    )
    feeds = {
        f"farm/T{number}/scada": replace(
            farm.select([f"T{number}/{signal}" for signal in SIGNALS]), channels=SIGNALS
        )
        for number in range(1, 4)
    }
    story = (
        "Three simulated wind turbines report every 10 minutes, in changing weather. After two "
        "days T2 gives a fifth less power than the wind offers, as it would with iced blades. No "
        "reading leaves its usual range."
    )
    return Script(story, feeds, _FAULT_AT_S)
