"""The simulated rig's physics. Its speed is held by the generator.

    rotor    J dΩ/dt = Q_aero(U, Ω, pitch) - Q_generator - friction
    blades   thrust bends them towards the tower; they strike when the clearance is gone
    tower    one damped mode fore-aft and one side to side, driven by thrust, imbalance (1P) and
             the blades passing the tower (3P)
    waves    surge the foot, which shakes the tower and changes the wind that the rotor meets

Sizes are the NREL 5 MW reference turbine's at Froude scale. The aerodynamic curves are generic,
and the blades' stiffness is chosen so that losing the generator at the default speed ends in a
strike about 3.7 s later, as in the accident that the pca-lstm method comes from.
"""

import math
from collections.abc import Iterator

import numpy as np

from rigwatch.recordings import Recording
from rigwatch.samples import Floats
from rigwatch.simulate.rig.options import RAD_S_PER_RPM, Options

CHANNELS = ("RotSpeed", "RotTorq", "Fx", "Fy", "Fz", "Mx", "My", "Mz", "fault")
UNITS = ("rpm", "Nm", "N", "N", "N", "Nm", "Nm", "Nm", "")
_SENSOR_NOISE = np.array([0.05, 0.004, 0.03, 0.03, 0.06, 0.04, 0.04, 0.01, 0.0])

_GRAVITY_M_S2 = 9.81
_RADIUS_M, _HUB_HEIGHT_M, _OVERHANG_M = 1.26, 1.8, 0.1
_HALF_DENSITY_AREA_KG_M = 0.5 * 1.2 * math.pi * _RADIUS_M**2
_ROTOR_INERTIA_KG_M2 = 0.14
_FRICTION_NM_S = 0.002
_TOP_MASS_KG, _TOTAL_MASS_KG = 2.8, 5.6
_TOWER_HZ, _TOWER_SIDE_HZ, _TOWER_DAMPING = 6.1, 6.6, 0.03
_IMBALANCE_KG_M, _ADDED_IMBALANCE_KG_M = 0.001, 0.011
_SHADOW_DEFICIT = 0.02
_TURBULENCE, _GUST_S = 0.02, 0.6
_CLEARANCE_M, _BLADE_STIFFNESS_N_M, _BLADE_LAG_S = 0.2, 200.0, 0.15
_SPEED_GAIN_NM_S, _SPEED_RESET_S, _DRIVE_LAG_S = 0.8, 0.5, 0.008
_PITCH_SCHEDULE_DEG, _PITCH_HOLD_S, _PITCH_RATE_DEG_S = (0.0, 0.5, 1.0, 1.5, 1.0, 0.5), 10.0, 2.0
_FEATHERED_DEG, _FEATHER_RATE_DEG_S, _STOP_DELAY_S, _WIND_DECAY_S = 90.0, 30.0, 0.1, 2.5
_RUNAWAY_PITCH_DEG = -12.0  # past fine pitch, where thrust grows
_LOOSE_STIFFNESS_SHARE = 0.4
_LONGEST_STEP_S = 0.005
_PIECE_S = 60.0


def _torque_coefficient(tip_speed_ratio: float, pitch_deg: float) -> float:
    """Highest at a ratio near 3, and nil where the blades outrun the wind, sooner when pitched."""
    runaway_ratio = 11.0 / (1 + pitch_deg / 25)
    loading = 1 - tip_speed_ratio / runaway_ratio
    return 0.027 * (1 - math.exp(-0.2 - tip_speed_ratio / 1.5)) * max(loading, -2.0)


def _thrust_coefficient(tip_speed_ratio: float, pitch_deg: float) -> float:
    return 0.05 + 0.13 * tip_speed_ratio * math.exp(-pitch_deg / 20)


class Rig:
    """The rig's state. It starts settled, at its set point."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.time_s = 0.0
        self.stopped_at_s: float | None = None
        self.struck_at_s: float | None = None
        self.least_clearance_m = _CLEARANCE_M
        self._sample_count = 0
        self._substeps = math.ceil(1 / options.rate_hz / _LONGEST_STEP_S)
        self._random = np.random.default_rng(options.seed)
        self._set_point_rad_s, self._wind_m_s = options.commanded(0.0)
        self._speed_rad_s = self._set_point_rad_s
        self._azimuth_rad = self._pitch_deg = self._gust = 0.0
        thrust_n, torque_nm = self._aerodynamics(0.0)
        self._generator_nm = self._integral_nm = torque_nm - _FRICTION_NM_S * self._speed_rad_s
        self._bend_m = thrust_n / _BLADE_STIFFNESS_N_M
        # Each tower mode is kept as its deflection and that one's rate, times the sound stiffness.
        self._fore_aft, self._side = [thrust_n, 0.0], [_as_force_n(torque_nm), 0.0]

    @property
    def speed_rpm(self) -> float:
        return self._speed_rad_s / RAD_S_PER_RPM

    @property
    def clearance_m(self) -> float:
        return _CLEARANCE_M - self._bend_m

    def stop(self) -> None:
        """Cut the wind and feather the blades. The generator stays on, as it should."""
        if self.stopped_at_s is None:
            self.stopped_at_s = self.time_s

    def advance(self, sample_count: int) -> Recording:
        """Return the next samples; fewer if a blade strikes, which ends the run."""
        rate_hz, first = self.options.rate_hz, self._sample_count
        step_s = 1 / rate_hz / self._substeps
        draws = self._random.standard_normal((sample_count, self._substeps + len(CHANNELS)))
        rows = []
        for gusts in draws[:, : self._substeps].tolist():
            if self.struck_at_s is not None:
                break
            self.time_s = self._sample_count / rate_hz
            self._sample_count += 1
            for gust in gusts:
                loads = self._step(step_s, gust)
            rows.append(loads)
        values: Floats = np.array(rows).reshape(-1, len(CHANNELS))
        values += draws[: len(rows), self._substeps :] * _SENSOR_NOISE
        times = np.arange(first, self._sample_count) / rate_hz
        return Recording("simulated rig", times, CHANNELS, UNITS, values)

    def _aerodynamics(self, surge_m_s: float) -> tuple[float, float]:
        shadow = 1 - _SHADOW_DEFICIT * math.cos(1.5 * self._azimuth_rad) ** 4
        wind_m_s = max(self._wind_m_s * (1 + self._gust) * shadow - surge_m_s, 0.05)
        ratio = min(self._speed_rad_s * _RADIUS_M / wind_m_s, 15.0)
        force_n = _HALF_DENSITY_AREA_KG_M * wind_m_s**2
        return (
            force_n * _thrust_coefficient(ratio, self._pitch_deg),
            force_n * _RADIUS_M * _torque_coefficient(ratio, self._pitch_deg),
        )

    def _control(self, step_s: float, torque_lost: float, pitch_lost: float) -> None:
        stopping = (
            self.stopped_at_s is not None and self.time_s >= self.stopped_at_s + _STOP_DELAY_S
        )
        if stopping:
            target_deg, most_deg = _FEATHERED_DEG, _FEATHER_RATE_DEG_S * step_s
            self._wind_m_s *= 1 - step_s / _WIND_DECAY_S
            self._set_point_rad_s *= 1 - step_s / _WIND_DECAY_S
        else:
            stage = int(self.time_s / _PITCH_HOLD_S) % len(_PITCH_SCHEDULE_DEG)
            target_deg, most_deg = _PITCH_SCHEDULE_DEG[stage], _PITCH_RATE_DEG_S * step_s
            self._set_point_rad_s, self._wind_m_s = self.options.commanded(self.time_s)
            if pitch_lost:
                target_deg += pitch_lost * (_RUNAWAY_PITCH_DEG - target_deg)
                most_deg = _FEATHER_RATE_DEG_S * step_s
        self._pitch_deg += min(max(target_deg - self._pitch_deg, -most_deg), most_deg)

        proportional_nm = _SPEED_GAIN_NM_S * (self._speed_rad_s - self._set_point_rad_s)
        self._integral_nm += proportional_nm * step_s / _SPEED_RESET_S
        demand_nm = (1 - torque_lost) * (proportional_nm + self._integral_nm)
        self._generator_nm += (demand_nm - self._generator_nm) * -math.expm1(-step_s / _DRIVE_LAG_S)

    def _step(self, step_s: float, gust_draw: float) -> tuple[float, ...]:
        fault, size = self.options.fault, self.options.fault_size(self.time_s)
        self._control(
            step_s,
            torque_lost=size * (fault in ("generator-fade", "generator-loss")),
            pitch_lost=size * (fault == "pitch-runaway"),
        )
        surge_m_s, surge_m_s2 = self.options.surge(self.time_s)
        self._gust += (
            _TURBULENCE * math.sqrt(2 * step_s / _GUST_S) * gust_draw
            - self._gust * step_s / _GUST_S
        )
        thrust_n, torque_nm = self._aerodynamics(surge_m_s)

        shaft_nm = self._generator_nm + _FRICTION_NM_S * self._speed_rad_s
        self._speed_rad_s = max(
            self._speed_rad_s + (torque_nm - shaft_nm) / _ROTOR_INERTIA_KG_M2 * step_s, 0.0
        )
        self._azimuth_rad = (self._azimuth_rad + self._speed_rad_s * step_s) % math.tau
        self._bend_m += (thrust_n / _BLADE_STIFFNESS_N_M - self._bend_m) * step_s / _BLADE_LAG_S
        self.least_clearance_m = min(self.least_clearance_m, self.clearance_m)
        if self.clearance_m <= 0:
            self.struck_at_s = self.time_s

        added_kg_m = size * _ADDED_IMBALANCE_KG_M * (fault in ("imbalance", "growing-imbalance"))
        whirl_n = (_IMBALANCE_KG_M + added_kg_m) * self._speed_rad_s**2
        sideways_n = whirl_n * math.sin(self._azimuth_rad)
        twist_n = _as_force_n(shaft_nm)
        stiffness = 1 - size * (1 - _LOOSE_STIFFNESS_SHARE) * (fault == "loose-mount")
        push_n = thrust_n - _TOP_MASS_KG * surge_m_s2
        fore_aft_n = _sway(self._fore_aft, push_n, _TOWER_HZ, stiffness, step_s)
        side_n = (
            _sway(self._side, sideways_n + twist_n, _TOWER_SIDE_HZ, stiffness, step_s) - twist_n
        )
        return (
            self.speed_rpm,
            shaft_nm,
            fore_aft_n,
            side_n,
            whirl_n * math.cos(self._azimuth_rad) - _TOTAL_MASS_KG * _GRAVITY_M_S2,
            shaft_nm - side_n * _HUB_HEIGHT_M,
            fore_aft_n * _HUB_HEIGHT_M - _TOP_MASS_KG * _GRAVITY_M_S2 * _OVERHANG_M,
            0.01 * thrust_n * _RADIUS_M * math.sin(3 * self._azimuth_rad)
            - sideways_n * _OVERHANG_M,
            float(self.time_s >= self.options.fault_start_s),
        )


def _as_force_n(moment_nm: float) -> float:
    """The force at the top of a cantilever that deflects it as far as this moment does."""
    return 1.5 * moment_nm / _HUB_HEIGHT_M


def _sway(
    mode: list[float], load_n: float, natural_hz: float, stiffness: float, step_s: float
) -> float:
    """Advance a damped mode by one semi-implicit Euler step, and return its elastic force.

    `stiffness` is the share that is left of what gives `natural_hz`.
    """
    natural_rad_s = math.tau * natural_hz
    unbalanced_n = load_n - stiffness * mode[0]
    mode[1] += (
        natural_rad_s * (natural_rad_s * unbalanced_n - 2 * _TOWER_DAMPING * mode[1]) * step_s
    )
    mode[0] += mode[1] * step_s
    return stiffness * mode[0]


def simulate(options: Options) -> Iterator[Recording]:
    """Run the rig with nobody watching, until the time is up or a blade strikes."""
    rig = Rig(options)
    remaining = max(1, round(options.duration_s * options.rate_hz))
    while remaining and rig.struck_at_s is None:
        count = min(remaining, round(_PIECE_S * options.rate_hz))
        remaining -= count
        yield rig.advance(count)
