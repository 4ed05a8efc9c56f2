"""The 10-minute SCADA of a farm of 2 MW turbines, through the seasons.

The curves and time constants are generic. Like a real history, it has stops, lost data and a
thermometer that now and then reads absolute zero.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy.signal import lfilter

from rigwatch.recordings import Recording
from rigwatch.samples import Bools, Floats
from rigwatch.simulate.scenario import Scenario
from rigwatch.timetext import DAY_S

FAULTS = ("power-loss", "hot-bearing")
SIGNALS = ("wind", "ambient", "power", "rotor_speed", "bearing_temp", "oil_temp")
UNITS = ("m/s", "°C", "kW", "rpm", "°C", "°C")
PERIOD_S = 600.0
_HOUR_S = 3600.0
_RATED_KW, _STANDBY_KW, _START_M_S, _RATED_M_S, _STORM_M_S = 2000.0, -5.0, 3.2, 12.0, 25.0
_LEAST_RPM, _RATED_RPM, _RPM_PER_M_S = 8.5, 16.5, 1.6
_MEAN_C, _SEASON_C, _DAY_C, _COLDEST_DAY = 10.0, 9.0, 3.5, 20.0
_ABSOLUTE_ZERO_C = -273.2
_LOSS_SHARE, _HEAT_C, _HEAT_RISE_S = 0.2, 8.0, 2 * DAY_S


class Options(Scenario):
    duration_s: PositiveFloat = 30 * DAY_S
    turbines: int = Field(
        3,
        ge=1,
        le=100,
        description="The number of turbines. With only one, the channel names have no turbine "
        "prefix.",
    )
    wind_m_s: float = Field(7.5, ge=1, le=20, description="The long-term mean wind speed.")
    first_day: float = Field(
        0, ge=0, le=366, description="The day of the year to start on, which sets the season."
    )
    upsets_per_day: float = Field(
        0.05,
        ge=0,
        le=2,
        description="How often each turbine stops. Gaps and impossible readings each come a third "
        "as often.",
    )
    severity: float = Field(
        1,
        gt=0,
        le=5,
        description="The size of the fault. 1 is a loss of 20% of the power, or a bearing that is "
        "8 °C too hot.",
    )
    fault_turbine: int = Field(1, ge=1, description="The number of the turbine that has the fault.")

    @model_validator(mode="after")
    def _has_the_faulty_turbine(self) -> Self:
        if self.fault_turbine > self.turbines:
            raise ValueError(f"fault_turbine must be one of the {self.turbines} turbine(s)")
        return self


def simulate(options: Options) -> Iterator[Recording]:
    random = np.random.default_rng(options.seed)
    times: Floats = np.arange(0, options.duration_s, PERIOD_S, dtype=np.float64)
    shape = (len(times), options.turbines)

    def wander(memory_s: float, width: int) -> Floats:
        """Unit variance from the first row on."""
        kicks = random.standard_normal((len(times), width))
        kicks[1:] *= math.sqrt((1 + (decay := math.exp(-PERIOD_S / memory_s))) / (1 - decay))
        return _lagged(kicks, memory_s)

    def upsets(share: float, length_s: float) -> Bools:
        starts = random.random(shape) < share * options.upsets_per_day * PERIOD_S / DAY_S
        lasting: Bools = lfilter(np.ones(round(length_s / PERIOD_S)), [1.0], starts, axis=0) > 0.5
        return lasting

    # The length of a Gaussian vector has the Rayleigh distribution that wind speeds follow.
    weather = np.linalg.norm(wander(16 * _HOUR_S, 2), axis=1, keepdims=True) / math.sqrt(
        math.pi / 2
    )
    wind = options.wind_m_s * weather * np.exp(0.06 * wander(_HOUR_S, options.turbines))
    days = (options.first_day + times / DAY_S)[:, None]
    ambient = _MEAN_C - _SEASON_C * np.cos(2 * np.pi * (days - _COLDEST_DAY) / 365)
    ambient = ambient - _DAY_C * np.cos(2 * np.pi * (days - 0.15)) + 3 * wander(3 * DAY_S, 1)

    felt = wind * (288 / (273 + ambient)) ** (1 / 3) * (1 + 0.012 * wander(4 * _HOUR_S, shape[1]))
    offered = np.maximum(felt**3 - _START_M_S**3, 0) / (_RATED_M_S**3 - _START_M_S**3)
    runs = (offered > 0) & (wind < _STORM_M_S) & ~upsets(1, 8 * _HOUR_S)
    load = runs * offered / (1 + offered**6) ** (1 / 6)
    faulty = np.zeros(shape, dtype=bool)
    faulty[:, options.fault_turbine - 1] = times >= options.fault_start_s
    if options.fault == "power-loss":
        load *= 1 - faulty * _LOSS_SHARE * options.severity
    rpm = np.where(runs, np.clip(_RPM_PER_M_S * wind, _LEAST_RPM, _RATED_RPM), 0.1 * wind)
    heat_c = 14 * rpm / _RATED_RPM + 9 * load
    if options.fault == "hot-bearing":
        grown = np.clip((times - options.fault_start_s) / _HEAT_RISE_S, 0, 1)[:, None]
        heat_c += faulty * runs * grown * _HEAT_C * options.severity
    signals = [
        wind * (1 + random.normal(0, 0.025, shape)),
        np.where(
            upsets(1 / 3, 2 * _HOUR_S), _ABSOLUTE_ZERO_C, ambient + random.normal(0, 0.2, shape)
        ),
        np.where(runs, _RATED_KW * load, _STANDBY_KW) + random.normal(0, 3, shape),
        rpm + random.normal(0, 0.1, shape),
        _lagged(8 + 0.8 * ambient + heat_c, 3 * _HOUR_S) + 0.4 * wander(6 * _HOUR_S, shape[1]),
        _lagged(28 + 0.3 * ambient + 16 * runs + 14 * load, _HOUR_S)
        + 0.5 * wander(_HOUR_S, shape[1]),
    ]
    readings = np.where(upsets(1 / 3, 4 * _HOUR_S)[..., None], np.nan, np.stack(signals, axis=2))
    assets = [f"T{number}/" for number in range(1, options.turbines + 1)]
    names = [a + signal for a in (assets if options.turbines > 1 else [""]) for signal in SIGNALS]
    values: Floats = np.column_stack(
        [readings.reshape(len(times), -1).round(2), faulty.any(axis=1)]
    )
    yield Recording(
        "simulated wind farm", times, (*names, "fault"), (*UNITS * options.turbines, ""), values
    )


def _lagged(rows: Floats, lag_s: float) -> Floats:
    decay = math.exp(-PERIOD_S / lag_s)
    lagged: Floats = lfilter([1 - decay], [1, -decay], rows, axis=0, zi=decay * rows[:1])[0]
    return lagged
