"""A wave plant's air turbine, as its SCADA system and a nearby buoy report it.

The plant forgets its past within a minute or two. So a day is cut into lanes of five minutes,
each with a run-up over the end of the one before, and all lanes are stepped at once.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.samples import Floats
from rigwatch.simulate.air_turbine.plant import RPM, STEP_S, Condition, respond
from rigwatch.simulate.air_turbine.sea import Climate, measured_climate, synthetic_climate, waves
from rigwatch.simulate.scenario import Scenario
from rigwatch.timetext import DAY_S

_Scalar = TypeVar("_Scalar", bound=np.generic)

_CONDITIONS = {
    "power-loss": Condition(drive=0.6),
    "blade-damage": Condition(blades=0.7),
    "air-leak": Condition(leak_m3_s_pa=0.002),
}
FAULTS = tuple(_CONDITIONS)
CHANNELS = ("speed", "power", "pressure", "mode", "Hs", "Tp", "fault")
UNITS = ("rpm", "kW", "Pa", "", "m", "s", "")
_SENSOR_NOISE = np.array([2.0, 0.03, 15.0])

_PRODUCTION, _SELF_CHECK, _START_UP = 1.0, 2.0, 3.0
_SELF_CHECK_AT_S, _SELF_CHECK_S, _START_UP_S = 3600.0, 480.0, 120.0
_LANE_STEPS, _RUN_UP_STEPS, _LANES = 3000, 1500, 288


class Options(Scenario):
    duration_s: PositiveFloat = 6 * 3600.0
    rate_hz: float = Field(
        10.0,
        ge=0.1,
        le=10,
        description="The sample rate: 10 Hz divided by a whole number, such as 5 or 2.",
    )
    sea_state: Path | None = Field(
        None,
        description="A file of wave heights (Hs) and periods (Tp), such as an NDBC buoy's. "
        "Default: simulated sea states.",
    )
    skip_s: NonNegativeFloat = Field(0.0, description="How far into the sea-state file to start.")
    hs_m: float | None = Field(
        None, ge=0.05, le=8, description="The wave height that the simulated sea states start at."
    )

    @field_validator("rate_hz")
    @classmethod
    def _divides_the_plants(cls, rate_hz: float) -> float:
        if abs(1 / (rate_hz * STEP_S) - round(1 / (rate_hz * STEP_S))) > 1e-6:
            raise ValueError(
                "the rate must be 10 Hz divided by a whole number, such as 10, 5, 2 or 1"
            )
        return rate_hz


def simulate(options: Options) -> Iterator[Recording]:
    """Yield a day at a time. With a sea-state file, the clock is the file's."""
    climate = _climate(options)
    stride = round(1 / (options.rate_hz * STEP_S))
    step_count = max(1, round(options.duration_s / STEP_S))
    noise = np.random.default_rng([options.seed, 2])
    for first in range(0, step_count, _LANES * _LANE_STEPS):
        steps = np.arange(first, min(first + _LANES * _LANE_STEPS, step_count))
        kept = steps % stride == 0
        signals = _signals(options, climate, first // _LANE_STEPS, len(steps))[kept]
        signals += noise.standard_normal(signals.shape) * _SENSOR_NOISE
        elapsed_s = steps[kept] / (1 / STEP_S)
        times = climate.times[0] + options.skip_s + elapsed_s
        faulty = elapsed_s >= options.fault_start_s
        values = np.column_stack([signals, _mode(elapsed_s), climate.reported_at(times), faulty])
        yield Recording("simulated air turbine", times, CHANNELS, UNITS, values)


def _climate(options: Options) -> Climate:
    if options.sea_state is None:
        if options.skip_s:
            raise InputError("skip_s needs a file to skip into. Add --set sea_state=FILE.")
        return synthetic_climate(options.duration_s, options.seed, options.hs_m)
    if options.hs_m is not None:
        raise InputError(
            "hs_m applies only to simulated sea states. Give it or sea_state, not both."
        )
    climate = measured_climate(options.sea_state)
    covered_s = climate.times[-1] - climate.times[0]
    if options.skip_s + options.duration_s > covered_s:
        raise InputError(
            f"{options.sea_state} covers {covered_s:.0f} s. Keep skip_s and --duration within that."
        )
    return climate


def _mode(elapsed_s: Floats) -> Floats:
    """The plant leaves production once a day, to check itself."""
    since_s = (elapsed_s - _SELF_CHECK_AT_S) % DAY_S
    stages = [since_s < _SELF_CHECK_S, since_s < _SELF_CHECK_S + _START_UP_S]
    return np.select(stages, [_SELF_CHECK, _START_UP], _PRODUCTION)


def _signals(options: Options, climate: Climate, first_lane: int, step_count: int) -> Floats:
    """Speed, power and pressure for so many steps from the start of a lane."""
    lane_count = -(-step_count // _LANE_STEPS)
    # From one lane earlier, for the first run-up.
    steps = np.arange((first_lane - 1) * _LANE_STEPS, (first_lane + lane_count) * _LANE_STEPS + 1)
    states = climate.actual_at(climate.times[0] + options.skip_s + steps[::_LANE_STEPS] * STEP_S)
    surface_m = waves(states, first_lane, _LANE_STEPS, STEP_S, options.seed)
    elapsed_s = steps[:-1] / (1 / STEP_S)
    speed, power_w, pressure_pa = (
        lanes[_RUN_UP_STEPS:].T.ravel()[:step_count]
        for lanes in respond(
            _in_lanes(surface_m),
            _in_lanes(_mode(elapsed_s) != _SELF_CHECK),
            _in_lanes(elapsed_s >= options.fault_start_s),
            _CONDITIONS.get(options.fault or "", Condition()),
        )
    )
    return np.column_stack([speed / RPM, power_w / 1000, pressure_pa])


def _in_lanes(series: NDArray[_Scalar]) -> NDArray[_Scalar]:
    with_run_up = sliding_window_view(
        series[_LANE_STEPS - _RUN_UP_STEPS :], _RUN_UP_STEPS + _LANE_STEPS
    )
    return np.ascontiguousarray(with_run_up[::_LANE_STEPS].T)
