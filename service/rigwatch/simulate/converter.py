"""The frequency converters of a farm of 3 MW doubly-fed turbines, logged every 5 s.

    standstill      the rotor idles and the DC link runs down; in enough wind the rotor is released
    charge          from 750 rpm, the DC link rises to its rated voltage
    synchronise     the speed is held while the stator is matched to the grid
    mains-parallel  power follows the wind, until that fails or the turbine trips

The states and the ranges are those that Schwenzfeier et al. (2022) describe; the curves and time
constants are generic. All turbines share the weather, and each has its own site and gusts.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy.signal import lfilter

from rigwatch.dsp.running import LastValid, Streak
from rigwatch.recordings import Recording
from rigwatch.samples import Bools, Floats
from rigwatch.simulate.scenario import Scenario
from rigwatch.timetext import DAY_S

FAULTS = ("dc-short", "speed-zero", "swap", "other-time", "trip")
SIGNALS = ("speed", "dc_link", "power", "reactive")
UNITS = ("rpm", "V", "kW", "kvar")
PERIOD_S = 5.0
_SPEED, _DC_LINK, _POWER = 0, 1, 2
_SENSOR_NOISE = np.array([2.0, 1.5, 3.0, 3.0])
_PIECE_ROWS = 4320

_WEATHER_S, _FRONT_S, _LOCAL_S, _GUST_S = 8 * 3600.0, 900.0, 600.0, 40.0
_FRONT_SHARE, _LOCAL_SHARE, _GUST_SHARE = 0.08, 0.04, 0.09  # of the wind speed
_SITE_FACTORS = (1.0, 0.96, 1.03, 0.98, 1.02)
_START_M_S, _STOP_M_S, _RATED_M_S, _STORM_M_S, _AFTER_STORM_M_S = 3.8, 3.0, 11.5, 25.0, 22.0
_BREEZE_M_S, _MODERATE_M_S = 4.5, 8.0
_WIND_AVERAGE_S, _ROTOR_LAG_S, _POWER_LAG_S = 120.0, 20.0, 10.0
_CHARGE_RPM, _LEAST_RPM, _RATED_RPM, _RPM_PER_M_S, _IDLE_RPM_PER_M_S = 750.0, 780.0, 1200.0, 135, 8
_CHARGE_S, _SYNCHRONISE_S, _POWER_RAMP_S = 10.0, 15.0, 25.0
_RATED_V, _DISCHARGE_S = 1080.0, 110.0
_RATED_KW, _STANDBY_KW = 3000.0, -8.0
_REACTIVE_SHARE, _GRID_KVAR, _GRID_S = 0.08, 50.0, 60.0
_TRIP_S = 420.0


class _Lag:
    """A first-order lag of each column, which starts at its first value."""

    def __init__(self, memory_rows: float, width: int) -> None:
        self._decay = 1 - 1 / max(memory_rows, 1.0)
        self._state = np.zeros((1, width + 1))

    def after(self, rows: Floats) -> Floats:
        counted = np.column_stack([rows, np.ones(len(rows))])
        sums, self._state = lfilter([1.0], [1.0, -self._decay], counted, axis=0, zi=self._state)
        return np.asarray(sums[:, :-1] / sums[:, -1:])


class Options(Scenario):
    duration_s: PositiveFloat = DAY_S
    turbines: int = Field(
        5,
        ge=1,
        le=100,
        description="The number of turbines. With only one, the channel names have no turbine "
        "prefix.",
    )
    wind_m_s: float = Field(7.5, ge=1, le=20, description="The long-term mean wind speed.")
    steady: bool = Field(
        False, description="Keep the mean wind at wind_m_s. There are still gusts."
    )
    trips_per_day: float = Field(
        0.1,
        ge=0,
        le=24,
        description="How often each turbine shuts down without being labelled as faulty, as in "
        "real SCADA history.",
    )
    fault_turbine: int = Field(1, ge=1, description="The number of the turbine that has the fault.")
    fault_for_s: PositiveFloat | None = Field(
        None, description="How long the fault lasts. Default: to the end."
    )

    @model_validator(mode="after")
    def _has_the_faulty_turbine(self) -> Self:
        if self.fault_turbine > self.turbines:
            raise ValueError(f"fault_turbine must be one of the {self.turbines} turbine(s)")
        return self


class _Wander:
    """Random series of unit variance that forget their past in `memory_s`."""

    def __init__(self, random: np.random.Generator, memory_s: float, width: int) -> None:
        (self._random,) = random.spawn(1)
        self._decay = math.exp(-PERIOD_S / memory_s)
        self._state = self._decay * self._random.standard_normal((1, width))

    def next(self, count: int) -> Floats:
        kicks = self._random.standard_normal((count, self._state.shape[1]))
        gain = math.sqrt(1 - self._decay**2)
        series: Floats
        series, self._state = lfilter([gain], [1, -self._decay], kicks, axis=0, zi=self._state)
        return series


class _Wind:
    def __init__(self, options: Options, random: np.random.Generator) -> None:
        self._options = options
        self._weather = _Wander(random, _WEATHER_S, 2)
        self._front = _Wander(random, _FRONT_S, 1)
        self._local = _Wander(random, _LOCAL_S, options.turbines)
        self._gusts = _Wander(random, _GUST_S, options.turbines)

    def next(self, count: int) -> Floats:
        """The wind at each rotor, in m/s."""
        # The length of a Gaussian vector has the Rayleigh distribution that wind speeds follow.
        weather = np.linalg.norm(self._weather.next(count), axis=1, keepdims=True)
        mean_m_s = self._options.wind_m_s * (
            1.0 if self._options.steady else weather / math.sqrt(math.pi / 2)
        )
        unrest = (
            _FRONT_SHARE * self._front.next(count)
            + _LOCAL_SHARE * self._local.next(count)
            + _GUST_SHARE * self._gusts.next(count)
        )
        wind: Floats = mean_m_s * np.resize(_SITE_FACTORS, self._options.turbines) * np.exp(unrest)
        return wind


class Farm:
    """The turbines' state from piece to piece. Arrays are [rows, turbines]."""

    def __init__(self, options: Options, random: np.random.Generator) -> None:
        count = options.turbines
        self._trip_chance = options.trips_per_day * PERIOD_S / DAY_S
        self._wind = _Wind(options, random)
        self._grid = _Wander(random, _GRID_S, count)
        self._trips, self._noise = random.spawn(2)
        self._average_wind, self._rotor, self._power = (
            _Lag(lag_s / PERIOD_S, count) for lag_s in (_WIND_AVERAGE_S, _ROTOR_LAG_S, _POWER_LAG_S)
        )
        self._released, self._last_charge = LastValid(count), LastValid(count)
        self._untripped, self._energised, self._discharging = (Streak(count) for _ in range(3))
        settling = round(2 * _TRIP_S / PERIOD_S)
        self.next(np.zeros((settling, count), dtype=bool))

    def next(self, forced_off: Bools) -> Floats:
        """Return the readings, as [rows, turbines, signals]."""
        wind = self._wind.next(len(forced_off))
        released = self._in_working_wind(wind) & ~self._tripped(wind) & ~forced_off
        working_rpm = np.clip(_RPM_PER_M_S * wind, _LEAST_RPM, _RATED_RPM)
        speed = self._rotor.after(np.where(released, working_rpm, _IDLE_RPM_PER_M_S * wind))
        energised = self._energised.count(released & (speed >= _CHARGE_RPM))
        energised_s = PERIOD_S * energised.astype(np.float64)
        parallel_s = energised_s - _CHARGE_S - _SYNCHRONISE_S
        speed = np.where(
            (energised_s > 0) & (parallel_s <= 0), np.minimum(speed, _LEAST_RPM), speed
        )

        offered = (wind**3 - _STOP_M_S**3) / (_RATED_M_S**3 - _STOP_M_S**3)
        load = self._power.after(offered.clip(0, 1)) * np.clip(parallel_s / _POWER_RAMP_S, 0, 1)
        power = np.where(parallel_s > 0, _RATED_KW * load, _STANDBY_KW)
        support = _GRID_KVAR * self._grid.next(len(wind)) * (0.3 + load)
        reactive = np.where(parallel_s > 0, _REACTIVE_SHARE * power + support, 0.0)
        readings: Floats = np.stack([speed, self._dc_link(energised_s), power, reactive], axis=2)
        return readings + self.noise(readings.shape)

    def noise(self, shape: tuple[int, ...]) -> Floats:
        return self._noise.normal(0, _SENSOR_NOISE, shape)

    def _in_working_wind(self, wind: Floats) -> Bools:
        average = self._average_wind.after(wind)
        starts = (average > _START_M_S) & (average < _AFTER_STORM_M_S)
        stops = (average < _STOP_M_S) | (average > _STORM_M_S)
        return self._released.fill(np.select([starts, stops], [1.0, 0.0], np.nan)) > 0

    def _tripped(self, wind: Floats) -> Bools:
        trips = self._trips.random(wind.shape) < self._trip_chance
        return PERIOD_S * self._untripped.count(~trips) < _TRIP_S

    def _dc_link(self, energised_s: Floats) -> Floats:
        is_fed = energised_s > 0
        left = np.exp(-PERIOD_S * self._discharging.count(~is_fed) / _DISCHARGE_S)
        charge = self._last_charge.fill(
            np.where(is_fed, 1 - 0.1 ** (energised_s / PERIOD_S), np.nan)
        )
        volts: Floats = _RATED_V * np.nan_to_num(charge) * left
        return volts


def simulate(options: Options) -> Iterator[Recording]:
    own, other = np.random.default_rng(options.seed).spawn(2)
    farm = Farm(options, own)
    other_wind_m_s = _BREEZE_M_S if options.wind_m_s > _MODERATE_M_S else _RATED_M_S
    elsewhen = Options(turbines=1, steady=True, wind_m_s=other_wind_m_s, trips_per_day=0)
    other_time = Farm(elsewhen, other)
    assets = [f"T{number}/" for number in range(1, options.turbines + 1)]
    names = [a + signal for a in (assets if options.turbines > 1 else [""]) for signal in SIGNALS]
    row_count, column = math.ceil(options.duration_s / PERIOD_S), options.fault_turbine - 1
    for first in range(0, row_count, _PIECE_ROWS):
        times = PERIOD_S * np.arange(first, min(first + _PIECE_ROWS, row_count), dtype=np.float64)
        elapsed_s = times - options.fault_start_s
        faulty = (elapsed_s >= 0) & (elapsed_s < (options.fault_for_s or math.inf))
        forced_off = np.zeros((len(times), options.turbines), dtype=bool)
        forced_off[:, column] = faulty & (options.fault in ("dc-short", "trip"))
        readings = farm.next(forced_off)
        turbine = readings[:, column]
        if options.fault == "dc-short":
            turbine[faulty, _DC_LINK] = other_time.noise(turbine.shape)[faulty, _DC_LINK]
        elif options.fault == "speed-zero":
            turbine[faulty, _SPEED] = 0.0
        elif options.fault == "swap":
            speed, power = turbine[faulty, _SPEED], turbine[faulty, _POWER]
            turbine[faulty, _SPEED], turbine[faulty, _POWER] = power, speed
        elif options.fault == "other-time":
            turbine[faulty] = other_time.next(forced_off[:, [column]])[faulty, 0]
        values = np.column_stack([readings.reshape(len(times), -1).round(1), faulty])
        units = (*UNITS * options.turbines, "")
        yield Recording("simulated converters", times, (*names, "fault"), units, values)
