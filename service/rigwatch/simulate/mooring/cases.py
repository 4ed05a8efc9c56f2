"""Random cases of weather and damage, each reduced to the features of one window of motions."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import erf, erfinv

from rigwatch.detect.mooring import features
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.simulate.mooring.floater import TO_CHANNEL_UNITS, Floater
from rigwatch.simulate.mooring.lines import Damage, Line, mooring_of
from rigwatch.simulate.mooring.sensors import NOISES, NoiseLevel
from rigwatch.simulate.mooring.weather import Weather

HEADINGS = (
    "biofouling",
    "anchor_shift",
    "anchor_line",
    "anchor_heading [deg]",
    *(f"{n} [{u}]" for n, u in zip(features.CONTEXT_CHANNELS, features.CONTEXT_UNITS, strict=True)),
    *features.FEATURES,
)

_HS_M, _TP_S, _WIND_M_S = (0.3, 15.0), (4.0, 18.0), (1.0, 30.0)
_STEEPEST_TP_PER_ROOT_HS = 3.4  # a shorter wave of that height breaks
_HEALTHY_SHARE, _SEVERITY_SD = 0.5, 0.5
_UPWIND_LINE = 2.0
_CASES_AT_ONCE = 100


class CaseOptions(Line):
    noise: NoiseLevel = Field(
        "realistic", description="The errors to add to the sensors' readings."
    )
    anchors: Literal["any", "upwind"] = Field(
        "any",
        description="'any' lets any anchor move in any direction. 'upwind' drags only the upwind "
        "anchor, downwind.",
    )

    @property
    def floater(self) -> Floater:
        return Floater(mooring_of(Line(**{key: getattr(self, key) for key in Line.model_fields})))


@dataclass(frozen=True)
class Batch:
    truth: Floats  # [cases, 4]: the first four HEADINGS
    context: Floats  # [cases, 3], as measured
    motions: Floats  # [cases, 6, samples], as measured

    @property
    def rows(self) -> Floats:
        found = features.features_of(self.motions, features.RATE_HZ)
        return np.hstack([self.truth, self.context, found])


def batches(
    count: int,
    seed: int,
    options: CaseOptions,
    *,
    floater: Floater | None = None,
    lose_a_line: bool = False,
) -> Iterator[Batch]:
    """Simulate `count` cases. A seed gives the same weather and damage at any level of noise."""
    floater = floater or options.floater
    random, sensor_random = np.random.default_rng(seed).spawn(2)
    for done in range(0, count, _CASES_AT_ONCE):
        size = min(_CASES_AT_ONCE, count - done)
        weather, truth = _weather(size, random), _truth(size, options, random)
        damage = Damage.of(*truth.T)
        if lose_a_line:
            damage = damage.without(random.integers(1, 4, size).astype(np.float64))
        poses = floater.mean_poses(weather, damage)
        window = floater.random_motions(weather, damage, poses, random)
        window = window[..., : round(features.WINDOW_S * features.RATE_HZ)]
        motions = (window[:, :6] + poses[..., None]) * TO_CHANNEL_UNITS[:, None]
        wind_m_s = np.maximum(weather.wind_m_s[:, None] + window[:, 6], 0).mean(axis=1)
        context = np.column_stack([weather.hs_m, weather.tp_s, wind_m_s])
        motions, context = NOISES[options.noise].of_windows(motions, context, sensor_random)
        yield Batch(truth, context, motions)


def _weather(count: int, random: np.random.Generator) -> Weather:
    hs_m = (
        random.uniform(_HS_M[0] ** 0.5, _HS_M[1] ** 0.5, count) ** 2
    )  # low seas are the common ones
    shortest_s = np.maximum(_TP_S[0], _STEEPEST_TP_PER_ROOT_HS * np.sqrt(hs_m))
    return Weather(hs_m, random.uniform(shortest_s, _TP_S[1]), random.uniform(*_WIND_M_S, count))


def _truth(count: int, options: CaseOptions, random: np.random.Generator) -> Floats:
    """Half are healthy. In the rest each coefficient is half-normal, cut off at 1."""
    width = _SEVERITY_SD * np.sqrt(2)
    severities = width * erfinv(random.random((count, 2)) * erf(1 / width))
    severities[random.random(count) < _HEALTHY_SHARE] = 0
    lines, headings_deg = random.integers(1, 4, count), random.uniform(0, 360, count)
    if options.anchors == "upwind":
        return np.column_stack([severities, np.full(count, _UPWIND_LINE), np.zeros(count)])
    return np.column_stack([severities, lines, headings_deg])


def write_cases(path: Path, parts: Iterable[Batch]) -> None:
    """Write a feature table. A failure leaves `path` alone."""
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise InputError(f"Cannot write {path}. Name a file that ends in .csv.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w", encoding="utf-8", newline="\n") as file:
                file.write(",".join(HEADINGS) + "\n")
                for batch in parts:
                    np.savetxt(file, batch.rows, fmt="%.6g", delimiter=",")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
