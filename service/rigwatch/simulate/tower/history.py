"""The slow part of the tower simulator: wind, waves, stops and the rotor's speed."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.signal import lfilter

from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.samples import Bools, Floats
from rigwatch.simulate.scenario import Scenario
from rigwatch.timetext import DAY_S

FAULTS = ("stop", "idling", "stiffness-loss")
STEP_S = 5.0
RATED_RPM, RATED_WIND_M_S = 16.0, 13.0

_HOUR_S = 3600.0
_LOWEST_RPM, _RPM_PER_M_S = 8.0, 1.6
_CUT_IN_M_S, _CUT_OUT_M_S, _HYSTERESIS_M_S = 3.5, 25.0, 0.7
_TURBULENCE = 0.08
_ROTOR_LAG_S = 15.0
_STOPS_PER_DAY, _STOP_HOURS = 0.6, (0.5, 6.0)
_SCADA_S = 600.0


class Options(Scenario):
    duration_s: PositiveFloat = 3600.0
    feed: Literal["sensors", "scada"] = Field(
        "sensors",
        description="'sensors' gives the tower's sensors, and 'scada' gives 10 min means of the "
        "same run.",
    )
    weather: Literal["steady", "changing"] = Field(
        "steady", description="'changing' brings calms, storms and unplanned stops."
    )
    wind_m_s: float = Field(10.0, ge=1, le=24, description="The mean wind speed.")
    stiffness_loss: float = Field(
        0.1,
        gt=0,
        le=0.5,
        description="The share of its stiffness that the tower loses with --fault stiffness-loss.",
    )


class History:
    """Each array has a value every STEP_S seconds."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.times = np.arange(0.0, options.duration_s + 2 * STEP_S, STEP_S)
        self._random = np.random.default_rng([options.seed, 0])
        changing = options.weather == "changing"
        # The length of a Gaussian vector has the Rayleigh distribution that wind speeds follow.
        climate = np.hypot(self._wander(DAY_S), self._wander(DAY_S)) / np.sqrt(np.pi / 2)
        mean_wind = options.wind_m_s * (climate if changing else np.ones(len(self.times)))
        self.wind_m_s = mean_wind * (1 + _TURBULENCE * self._wander(60.0))
        self.yaw_rad = 0.5 + changing * self._wander(DAY_S) + 0.05 * self._wander(600.0)
        swell_m = np.exp(0.4 * changing * self._wander(2 * DAY_S))
        self.hs_m = np.hypot(swell_m, 0.018 * _lagged(mean_wind, 4 * _HOUR_S) ** 2)
        self.tp_s = (4.5 + 2.8 * np.sqrt(self.hs_m)) * np.exp(0.1 * changing * self._wander(DAY_S))

        faulty = self.times >= options.fault_start_s
        felt_wind = _lagged(self.wind_m_s, _SCADA_S)
        self.stopped = _latched(felt_wind - _CUT_OUT_M_S) | (faulty & (options.fault == "stop"))
        if changing:
            self.stopped |= self._unplanned_stops()
        calm = _latched(_CUT_IN_M_S - felt_wind)
        self.idling = (calm | (faulty & (options.fault == "idling"))) & ~self.stopped
        self.operating = ~self.stopped & ~self.idling
        self.stiffness = 1 - options.stiffness_loss * (faulty & (options.fault == "stiffness-loss"))
        self.fault = ~self.operating | faulty

        producing_rpm = np.clip(_RPM_PER_M_S * self.wind_m_s, _LOWEST_RPM, RATED_RPM)
        producing_rpm *= 1 + 0.01 * self._wander(20.0)
        idling_rpm = np.clip(0.22 * self.wind_m_s, 0.3, 1.0)
        self.rotor_rpm = _lagged(
            self.operating * producing_rpm + self.idling * idling_rpm, _ROTOR_LAG_S
        )
        self.generating = _lagged(self.operating.astype(np.float64), STEP_S)

    def scada(self) -> Recording:
        """Means over 10 minutes, each stamped with the end of its interval."""
        steps, count = round(_SCADA_S / STEP_S), int(self.options.duration_s // _SCADA_S)
        if not count:
            raise InputError("The SCADA feed has a row every 600 s. Give a longer --duration.")
        series = np.column_stack([self.rotor_rpm, self.wind_m_s, self.hs_m, self.tp_s, self.fault])
        means = series[: count * steps].reshape(count, steps, -1).mean(axis=1)
        means[:, -1] = means[:, -1] > 0
        return Recording(
            "simulated tower SCADA",
            _SCADA_S * np.arange(1, count + 1, dtype=np.float64),
            ("rotor_speed", "wind_speed", "Hs", "Tp", "fault"),
            ("rpm", "m/s", "m", "s", ""),
            means,
        )

    def _wander(self, memory_s: float) -> Floats:
        """A stationary Gauss-Markov process of unit variance."""
        kept = np.exp(-STEP_S / memory_s)
        shocks = self._random.standard_normal(len(self.times))
        shocks[1:] *= np.sqrt(1 - kept**2)
        return np.asarray(lfilter([1.0], [1.0, -kept], shocks), dtype=np.float64)

    def _unplanned_stops(self) -> Bools:
        stopped = np.zeros(len(self.times), dtype=bool)
        for _ in range(self._random.poisson(_STOPS_PER_DAY * self.times[-1] / DAY_S)):
            start_s = self._random.uniform(0, self.times[-1])
            lasts_s = _HOUR_S * np.exp(self._random.uniform(*np.log(_STOP_HOURS)))
            stopped |= (self.times >= start_s) & (self.times < start_s + lasts_s)
        return stopped


def _lagged(series: Floats, lag_s: float) -> Floats:
    kept = np.exp(-STEP_S / lag_s)
    lagged = lfilter([1 - kept], [1.0, -kept], series, zi=kept * series[:1])[0]
    return np.asarray(lagged, dtype=np.float64)


def _latched(excess_m_s: Floats) -> Bools:
    """True from when the excess passes zero until it is well below zero again."""
    decisive = (excess_m_s > 0) | (excess_m_s < -_HYSTERESIS_M_S)
    latest = np.maximum.accumulate(np.where(decisive, np.arange(len(decisive)), 0))
    return excess_m_s[latest] > 0
