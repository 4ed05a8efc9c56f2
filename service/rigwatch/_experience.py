"""What a set-up's healthy runs were like, for the service to compare a live run with.

`init` and `learn` write it. It only ever leads to advice, so the service runs without it too.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import ValidationError

from rigwatch.alarms.wording import amount
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

log = logging.getLogger(__name__)

DEFAULT_SETUP = "default"
TRAINING_FOLDER, EXPERIENCE_FILE = "training", "experience.json"
START_S = 2.0  # longer tells set-ups apart better, and says so later
# Of the learnt swing or range. Less warns of runs that are only repeated, and more warns late.
_SWING_MARGIN, _COMMAND_MARGIN, _LEVEL_MARGIN = 0.1, 0.05, 0.25
_SHARPNESS_MARGIN = 0.25
_SHARPNESS_S = 0.1  # longer misses short waves, and shorter measures the noise
_BETTER_FIT = 2.0  # times nearer; less would advise a switch between set-ups that are alike


class Drive(StrictModel):
    """A channel of the waves, the wind or a command: what the rig is put through."""

    unit: str = ""
    is_command: bool
    low: float
    high: float
    swing: float  # the most from lowest to highest within one run
    sharpness: float = 0.0  # the most in any run, as `sharpness_of` has it


class Experience(StrictModel):
    format_version: Literal[1] = 1
    learnt_at: float = 0.0  # epoch time
    quiet_runs: int = 0  # in a row until then, each on models that had not seen it
    drives: dict[str, Drive] = {}  # noqa: RUF012 - pydantic copies it
    # For each channel, the level and the logarithm of the spread with which each run began
    starts: dict[str, tuple[tuple[float, float], ...]] = {}  # noqa: RUF012

    def exceeded(
        self, ranges: Mapping[str, tuple[float, float]], sharpness: Mapping[str, float]
    ) -> Iterator[str]:
        """How a run with these lowest and highest readings goes beyond all that was learnt."""
        for name, drive in self.drives.items():
            if name not in ranges:
                continue
            low, high = ranges[name]
            share = _COMMAND_MARGIN if drive.is_command else _LEVEL_MARGIN
            margin = share * ((drive.high - drive.low) or abs(drive.high))
            if not drive.is_command and high - low > (1 + _SWING_MARGIN) * drive.swing > 0:
                swings = amount(high - low, drive.unit), amount(drive.swing, drive.unit)
                yield ("{} swings by {}, and in the learnt runs it swung by at most {}").format(
                    name, *swings
                )
            elif high > drive.high + margin or low < drive.low - margin:
                reading = high if high - drive.high > drive.low - low else low
                yield (
                    f"{name} reaches {amount(reading, drive.unit)}, and the learnt runs stayed "
                    f"between {amount(drive.low)} and {amount(drive.high, drive.unit)}"
                )
            elif sharpness.get(name, 0.0) > (1 + _SHARPNESS_MARGIN) * drive.sharpness > 0:
                times = sharpness[name] / drive.sharpness
                yield f"{name} swings {times:.1f} times as steeply as in any learnt run"


def sharpness_lag(rate_hz: float) -> int:
    return max(round(_SHARPNESS_S * rate_hz), 1)


def sharpness_of(values: Floats, lag: int) -> Floats:
    """The largest second difference in each column. A wave's goes with its steepness."""
    with np.errstate(all="ignore"):
        bends = np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    largest: Floats = np.max(bends, axis=0, initial=0.0, where=bends < 1e100)
    return largest


def store_folder(site: Path, stream: str, setup: str = DEFAULT_SETUP) -> Path:
    own = site / TRAINING_FOLDER / stream
    return own if setup == DEFAULT_SETUP else own / "setups" / setup


def read_experience(site: Path, stream: str, setup: str) -> Experience | None:
    path = store_folder(site, stream, setup) / EXPERIENCE_FILE
    try:
        return Experience.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValidationError):
        log.warning("%s cannot be read, and is ignored until 'rigwatch learn' writes it anew", path)
        return None


def start_of(channels: Sequence[str], first_rows: Floats) -> dict[str, tuple[float, float]]:
    """The level of each channel in a run's first START_S, and the logarithm of its spread."""
    found = {}
    for name, readings in zip(channels, first_rows.T, strict=True):
        known = readings[np.abs(readings) < 1e100]
        if len(known) > 1 and (spread := known.std()) > 0:
            found[name] = float(known.mean()), float(np.log(spread))
    return found


def better_fit(
    start: Mapping[str, tuple[float, float]], in_use: str, setups: Mapping[str, Experience]
) -> str | None:
    """The set-up, if any, with a learnt run that began much more like this than those in use did.

    Scores would not serve: they differ only once the rig is loaded, and a fault raises them too.
    """
    names = [n for n in start if all(len(one.starts.get(n, ())) > 1 for one in setups.values())]
    if in_use not in setups or not names:
        return None
    distances = dict.fromkeys(setups, 0.0)
    for name in names:
        learnt = {setup: np.array(one.starts[name]) for setup, one in setups.items()}
        # How runs of one set-up differ, and at least a tenth of the noise or of its size
        noise = np.exp(np.concatenate([*learnt.values()])[:, 1].mean())
        scale = np.mean([own.std(axis=0) for own in learnt.values()], axis=0)
        scale = np.maximum(scale, [0.1 * noise, 0.1])
        for setup, own in learnt.items():
            distances[setup] += float(np.square((own - start[name]) / scale).sum(axis=1).min())
    best = min(distances, key=distances.__getitem__)
    # Within a usual difference in each channel, the one in use fits well enough.
    is_better = distances[in_use] > max(_BETTER_FIT**2 * distances[best], len(names))
    return best if is_better else None
