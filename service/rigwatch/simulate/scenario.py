"""What every simulator offers, and the list of them.

A simulator's module has a `Scenario` subclass called `Options`, the names of its `FAULTS` (the
first is the demo's), and `simulate(options) -> Iterator[Recording]`, which yields consecutive
pieces. Their last channel, `fault`, is 1 wherever a fault is present.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from pydantic import Field, NonNegativeFloat, PositiveFloat

from rigwatch.errors import InputError, suggest
from rigwatch.recordings import Recording
from rigwatch.validation import StrictModel, validated

SIMULATORS = {
    "rig": "rig",
    "tower": "tower",
    "air-turbine": "air_turbine",
    "converter": "converter",
    "mooring": "mooring",
    "wind-farm": "wind_farm",
}


class Scenario(StrictModel):
    duration_s: PositiveFloat = 60.0
    seed: int = Field(0, ge=0)
    fault: str | None = None
    fault_at_s: NonNegativeFloat | None = None  # from the start; default: halfway

    @property
    def fault_start_s(self) -> float:
        if self.fault is None:
            return float("inf")
        return self.duration_s / 2 if self.fault_at_s is None else self.fault_at_s


def simulator_module(name: str) -> ModuleType:
    if name not in SIMULATORS:
        raise InputError(f"There is no simulator '{name}'. {suggest(name, SIMULATORS)}")
    return import_module(f"rigwatch.simulate.{SIMULATORS[name]}")


def read_scenario(name: str, options: Mapping[str, Any]) -> Scenario:
    module = simulator_module(name)
    scenario: Scenario = validated(module.Options, options, f"The {name} simulator")
    if scenario.fault is not None and scenario.fault not in module.FAULTS:
        raise InputError(
            f"The {name} simulator has no fault '{scenario.fault}'. "
            f"{suggest(scenario.fault, module.FAULTS)}"
        )
    if scenario.fault is None and scenario.fault_at_s is not None:
        raise InputError(
            f"A fault time needs --fault too. Choose from: {', '.join(module.FAULTS)}."
        )
    return scenario


def simulate(name: str, **options: Any) -> Iterator[Recording]:
    pieces: Iterator[Recording] = simulator_module(name).simulate(read_scenario(name, options))
    return pieces
