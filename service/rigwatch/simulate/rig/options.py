"""What happens to the simulated rig in a run: its commands, its waves and its fault."""

import math

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from rigwatch.simulate.scenario import Scenario

# Each fault, and the time that it takes to reach its full size unless `rise_s` is set.
_RISE_S = {
    "generator-fade": 2.0,
    "generator-loss": 0.0,
    "imbalance": 0.0,
    "growing-imbalance": 3.0,
    "pitch-runaway": 3.0,
    "loose-mount": 3.0,
}
FAULTS = tuple(_RISE_S)
RAD_S_PER_RPM = math.tau / 60
_SURGE_PER_WAVE_HEIGHT, _WAVE_BUILD_S = 0.1, 8.0
_WAVE_PARTS = ((1.0, 0.8), (0.83, 0.45), (1.21, 0.4))  # of the frequency, and of the amplitude
_SPIN_UP_FROM = 0.2  # of the wind and of the speed: idling


class Options(Scenario):
    rate_hz: float = Field(200.0, ge=10, le=10_000, description="The sample rate.")
    speed_rpm: float = Field(85.0, ge=40, le=150, description="The set point of the rotor speed.")
    wind_m_s: float = Field(3.6, ge=1, le=6, description="The mean wind speed.")
    rise_s: NonNegativeFloat | None = Field(
        None,
        description="How long the fault takes to reach its full size. Default: up to 3 s, "
        "by fault.",
    )
    spin_up_s: NonNegativeFloat = Field(
        0.0, description="How long the rotor takes from idling to its set point."
    )
    to_speed_rpm: float | None = Field(
        None, ge=40, le=150, description="A second speed set point, to change to during the run."
    )
    to_wind_m_s: float | None = Field(
        None, ge=1, le=6, description="A second mean wind speed, to change to during the run."
    )
    change_at_s: NonNegativeFloat = Field(
        20.0, description="When the change to to_speed_rpm or to_wind_m_s starts."
    )
    change_s: PositiveFloat = Field(10.0, description="How long the change of speed or wind takes.")
    wave_height_m: float = Field(0.0, ge=0, le=0.4, description="The significant wave height.")
    wave_period_s: float = Field(1.6, ge=0.5, le=4, description="The peak wave period.")
    waves_at_s: NonNegativeFloat = Field(10.0, description="When the waves arrive.")

    def fault_size(self, time_s: float) -> float:
        """0 while healthy, and 1 once the fault is complete."""
        if self.fault is None or time_s < self.fault_start_s:
            return 0.0
        rise_s = _RISE_S[self.fault] if self.rise_s is None else self.rise_s
        return min((time_s - self.fault_start_s) / rise_s, 1.0) if rise_s else 1.0

    def commanded(self, time_s: float) -> tuple[float, float]:
        """The speed set point in rad/s, and the mean wind in m/s."""
        started = _eased(time_s / self.spin_up_s) if self.spin_up_s else 1.0
        share = 1 - (1 - _SPIN_UP_FROM) * (1 - started)
        changed = _eased((time_s - self.change_at_s) / self.change_s)
        rpm = self.speed_rpm + changed * ((self.to_speed_rpm or self.speed_rpm) - self.speed_rpm)
        wind_m_s = self.wind_m_s + changed * ((self.to_wind_m_s or self.wind_m_s) - self.wind_m_s)
        return share * rpm * RAD_S_PER_RPM, share * wind_m_s

    def surge(self, time_s: float) -> tuple[float, float]:
        """The foot's velocity in m/s and acceleration in m/s², downwind."""
        velocity_m_s = acceleration_m_s2 = 0.0
        if self.wave_height_m:
            arrived = _eased((time_s - self.waves_at_s) / _WAVE_BUILD_S)
            for pace, share in _WAVE_PARTS:
                rad_s = math.tau * pace / self.wave_period_s
                peak_m_s = arrived * share * _SURGE_PER_WAVE_HEIGHT * self.wave_height_m * rad_s
                phase_rad = rad_s * (time_s + self.seed)
                velocity_m_s += peak_m_s * math.cos(phase_rad)
                acceleration_m_s2 -= peak_m_s * rad_s * math.sin(phase_rad)
        return velocity_m_s, acceleration_m_s2


def _eased(progress: float) -> float:
    """From 0 to 1 along an S, as a drive ramps its set point."""
    if not 0 < progress < 1:
        return float(progress >= 1)
    return progress * progress * (3 - 2 * progress)


def varied_run(seed: int, duration_s: float = 120.0) -> Options:
    """A healthy run, drawn at random: it spins up, meets waves, and changes speed and wind."""
    draw = np.random.default_rng(seed).uniform
    return Options(
        seed=seed,
        duration_s=duration_s,
        spin_up_s=draw(12, 20),
        to_speed_rpm=draw(70, 105),
        to_wind_m_s=draw(3.2, 4.2),
        change_at_s=draw(0.3, 0.7) * duration_s,
        wave_height_m=draw(0.0, 0.15),
        wave_period_s=draw(1.2, 2.2),
        waves_at_s=draw(0.2, 0.8) * duration_s,
    )
