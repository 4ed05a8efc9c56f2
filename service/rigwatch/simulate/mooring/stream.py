"""One platform over hours or days, in slowly changing weather."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch.detect.mooring import features
from rigwatch.detect.mooring.features import RATE_HZ
from rigwatch.recordings import Recording
from rigwatch.samples import Floats
from rigwatch.simulate.mooring.floater import RECORD_SAMPLES, TO_CHANNEL_UNITS, Floater
from rigwatch.simulate.mooring.lines import BEARINGS_DEG, Damage
from rigwatch.simulate.mooring.sensors import NOISES, NoiseLevel
from rigwatch.simulate.mooring.weather import Weather
from rigwatch.simulate.scenario import Scenario

FAULTS = ("anchor-drag", "biofouling", "line-loss", "bad-sensor")
CHANNELS = (*features.MOTION_CHANNELS, *features.CONTEXT_CHANNELS, "fault")
UNITS = (*features.MOTION_UNITS, *features.CONTEXT_UNITS, "")

_HOUR_S = 3600.0
_PIECE_SAMPLES = RECORD_SAMPLES // 2
_KNOTS_PER_PIECE = 9
_WEATHER_SWING = np.array([0.12, 0.05, 0.12])  # of Hs, Tp and wind
_DRIFT_OFF_S = 400.0
_PITCH = features.MOTIONS.index("pitch")


class Options(Scenario):
    duration_s: PositiveFloat = 12 * _HOUR_S
    hs_m: float = Field(3.0, ge=0.1, le=15, description="The significant wave height.")
    tp_s: float = Field(10.0, ge=3, le=20, description="The peak wave period.")
    wind_m_s: float = Field(10.0, ge=1, le=30, description="The mean wind speed at the hub.")
    noise: NoiseLevel = Field(
        "realistic", description="The errors to add to the sensors' readings."
    )
    severity: float = Field(
        0.8,
        gt=0,
        le=1,
        description="The size that the fault grows to. 1 is 20 m of anchor drag, 10% more line "
        "mass and diameter from fouling, or a pitch sensor that reads double.",
    )
    ramp_s: PositiveFloat = Field(
        4 * _HOUR_S, description="How long anchor drag or fouling takes to grow."
    )
    line: int = Field(
        2, ge=1, le=3, description="The line that drags its anchor or is lost. Line 2 is upwind."
    )


class _Wander:
    """Smooth random series of unit variance, as sums of slow sines."""

    def __init__(self, width: int, periods_h: tuple[float, float], random: np.random.Generator):
        self._periods_s = _HOUR_S * random.uniform(*periods_h, (4, width))
        self._phases = random.uniform(0, 2 * np.pi, (4, width))

    def at(self, times: Floats) -> Floats:
        angles = 2 * np.pi * times[:, None, None] / self._periods_s + self._phases
        return np.asarray(np.sin(angles).sum(axis=1) / np.sqrt(2))


class _Site:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._floater = Floater()
        self._random = np.random.default_rng(options.seed)
        self._weather = _Wander(3, (12, 48), self._random)
        self._errors = _Wander(9, (2, 12), self._random)
        self._last_poses: dict[bool, Floats] = {}  # by whether all lines hold
        self._fading_out = self._record(-_PIECE_SAMPLES / RATE_HZ)[_PIECE_SAMPLES:]

    def piece(self, first_row: int) -> Recording:
        options, noise = self._options, NOISES[self._options.noise]
        times = (first_row + np.arange(_PIECE_SAMPLES)) / RATE_HZ
        record = self._record(times[0])
        moving, self._fading_out = (
            self._fading_out + record[:_PIECE_SAMPLES],
            record[_PIECE_SAMPLES:],
        )
        motions = (self._mean_poses(times) + moving[:, :6]) * TO_CHANNEL_UNITS
        context = self._context(times)
        context[:, 2] = np.maximum(context[:, 2] + moving[:, 6], 0)

        errors = self._errors.at(times)
        motions += noise.offset * errors[:, :6]
        motions += noise.white * self._random.standard_normal(motions.shape)
        context *= 1 + noise.context_share * errors[:, 6:]
        faulty = times >= options.fault_start_s
        if options.fault == "bad-sensor":
            motions[faulty, _PITCH] *= 1 + options.severity
        values = np.column_stack([motions.round(4), context.round(2), faulty])
        return Recording("simulated mooring", times, CHANNELS, UNITS, values)

    def _context(self, times: Floats) -> Floats:
        usual = np.array([self._options.hs_m, self._options.tp_s, self._options.wind_m_s])
        return np.asarray(usual * (1 + _WEATHER_SWING * self._weather.at(times)))

    def _damage(self, times: Floats) -> Damage:
        options = self._options
        grown = options.severity * np.clip((times - options.fault_start_s) / options.ramp_s, 0, 1)
        return Damage.of(
            grown * (options.fault == "biofouling"),
            grown * (options.fault == "anchor-drag"),
            np.full(len(times), float(options.line)),
            np.full(len(times), BEARINGS_DEG[options.line - 1] + 180),
        )

    def _line_lost(self, damage: Damage) -> Damage:
        return damage.without(np.full(len(damage.biofouling), float(self._options.line)))

    def _settle(self, weather: Weather, damage: Damage) -> Floats:
        """Start from the last answer, since a platform adrift settles hundreds of metres away."""
        holding = bool(damage.holding.all())
        poses = self._floater.mean_poses(weather, damage, self._last_poses.get(holding, 0.0))
        self._last_poses[holding] = poses[-1]
        return poses

    def _mean_poses(self, times: Floats) -> Floats:
        start_s = self._options.fault_start_s
        knots = np.linspace(times[0], times[-1], _KNOTS_PER_PIECE)
        weather = Weather(*self._context(knots).T)

        def settled(damage: Damage) -> Floats:
            poses = self._settle(weather, damage)
            return np.column_stack([np.interp(times, knots, motion) for motion in poses.T])

        sound = settled(self._damage(np.full(len(knots), -1.0)))
        if times[-1] < start_s:
            return sound
        since_s = np.maximum(times - start_s, 0)[:, None]
        if self._options.fault == "line-loss":
            adrift = settled(self._line_lost(self._damage(knots)))
            return np.asarray(adrift + (sound - adrift) * np.exp(-since_s / _DRIFT_OFF_S))
        return np.where(since_s > 0, settled(self._damage(knots)), sound)

    def _record(self, start_s: float) -> Floats:
        """Random motions [samples, 7], faded so that half-overlapping records keep their power."""
        middle_s = np.array([start_s + _PIECE_SAMPLES / RATE_HZ])
        weather, damage = Weather(*self._context(middle_s).T), self._damage(np.array([start_s]))
        if self._options.fault == "line-loss" and start_s >= self._options.fault_start_s:
            damage = self._line_lost(damage)
        poses = self._settle(weather, damage)
        record = self._floater.random_motions(weather, damage, poses, self._random)[0]
        fade = np.sin(np.pi * (np.arange(RECORD_SAMPLES) + 0.5) / RECORD_SAMPLES)
        return np.asarray((record * fade).T)


def simulate(options: Options) -> Iterator[Recording]:
    site = _Site(options)
    count = max(1, round(options.duration_s * RATE_HZ))
    for first_row in range(0, count, _PIECE_SAMPLES):
        yield site.piece(first_row).rows(slice(count - first_row))
