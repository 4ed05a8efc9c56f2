"""Adds a known fault to a healthy recording, with a label column that marks it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.errors import InputError, suggest
from rigwatch.recordings import Recording
from rigwatch.samples import Floats, Ints
from rigwatch.timetext import time_text

LABEL = "fault"
_SIGMA_WINDOW_S = 7.5
_FEWEST_SIGMA_SAMPLES = 100
_AT_ONCE_S = 1e-9


@dataclass(frozen=True)
class Fault:
    kind: str
    channel: str
    start_s: float
    duration_s: float | None = None  # default: to the end of the recording
    # For gain and triangle, the factor at the peak. For step, drift, spike and noise, a multiple
    # of the channel's standard deviation just after the start, or its own unit if `absolute`.
    size: float | None = None
    absolute: bool = False
    ramp_s: float | None = None  # time to the peak of gain, triangle and drift
    other_channel: str | None = None  # for swap
    seed: int = 0
    rise_s: float | None = None  # time to the full size, for any kind but a spike


@dataclass(frozen=True)
class _Span:
    """The healthy values of the faulty stretch, and what a fault needs to change them."""

    values: Floats
    rise: Floats  # 0 before the start, 1 at the peak, and growing on from there
    size: float
    random: np.random.Generator


@dataclass(frozen=True)
class _Kind:
    change: Callable[[_Span], Floats]
    default_size: float = 0.0
    in_sigma: bool = False
    ramps: bool = False  # it always takes time to build


KINDS = {
    "step": _Kind(lambda s: s.values + s.size, 2.0, in_sigma=True),
    "gain": _Kind(lambda s: s.values * (1 + (s.size - 1) * np.minimum(s.rise, 1)), 2.0, ramps=True),
    "triangle": _Kind(
        lambda s: s.values * (1 + (s.size - 1) * np.maximum(1 - abs(s.rise - 1), 0)),
        2.0,
        ramps=True,
    ),
    "drift": _Kind(
        lambda s: s.values + s.size * np.minimum(s.rise, 1), 3.0, in_sigma=True, ramps=True
    ),
    "spike": _Kind(lambda s: s.values + s.size, 6.0, in_sigma=True),
    "dead": _Kind(lambda s: np.zeros_like(s.values)),
    "stuck": _Kind(lambda s: np.full_like(s.values, s.values[np.isfinite(s.values).argmax()])),
    "swap": _Kind(lambda s: s.values),
    "noise": _Kind(
        lambda s: s.values + s.random.normal(0, abs(s.size), len(s.values)), 1.0, in_sigma=True
    ),
}


def inject(recording: Recording, fault: Fault) -> Recording:
    """Return a copy with the fault, and 1 in its `fault` column wherever one is present."""
    if fault.kind not in KINDS:
        raise InputError(f"There is no fault '{fault.kind}'. {suggest(fault.kind, KINDS)}")
    kind, column = KINDS[fault.kind], recording.index(fault.channel)
    fault = _with_rise(fault, kind)
    elapsed_s = recording.times - fault.start_s
    rows = _faulty_rows(recording, fault, elapsed_s)

    size = kind.default_size if fault.size is None else fault.size
    if not np.isfinite(size):
        raise InputError(f"The fault's size must be a finite number, not {size}.")
    if kind.in_sigma and not fault.absolute:
        size *= _sigma(recording, fault, elapsed_s)
    lasts_s = fault.duration_s or float(elapsed_s[rows].max()) or 1.0
    ramp_s = fault.ramp_s or (lasts_s / 2 if fault.kind == "triangle" else lasts_s)
    span = _Span(
        recording.values[rows, column],
        elapsed_s[rows] / ramp_s,
        size,
        np.random.default_rng(fault.seed),
    )

    if recording.find(LABEL) is None:
        recording = recording.with_channel(LABEL, "", np.zeros(len(elapsed_s)))
    values = recording.values.copy()
    values[rows, column] = kind.change(span)
    if fault.kind == "swap":
        other = _other_column(recording, fault)
        values[rows, column], values[rows, other] = values[rows, other], values[rows, column]
    if fault.rise_s:
        rising = rows[elapsed_s[rows] < fault.rise_s]
        healthy = recording.values[rising]
        share = elapsed_s[rising, None] / fault.rise_s
        values[rising] = healthy + share * (values[rising] - healthy)
    values[rows, recording.index(LABEL)] = 1.0
    return replace(recording, values=values)


def _with_rise(fault: Fault, kind: _Kind) -> Fault:
    """For the kinds that ramp anyway, the rise is that ramp."""
    if fault.rise_s is None:
        return fault
    if not 0 <= fault.rise_s < np.inf:
        raise InputError(f"--rise is {fault.rise_s:g}. Give the seconds that it takes to build.")
    if fault.kind == "spike" and fault.rise_s:
        raise InputError("A spike has no time to rise. Use a step with --rise and --duration.")
    if not kind.ramps:
        return fault
    if fault.ramp_s is not None:
        raise InputError(
            f"For {fault.kind}, --rise and --ramp mean the same thing. Give one of them."
        )
    return replace(fault, ramp_s=fault.rise_s or _AT_ONCE_S, rise_s=None)


def _faulty_rows(recording: Recording, fault: Fault, elapsed_s: Floats) -> Ints:
    duration_s = fault.duration_s
    if duration_s is None and fault.kind == "triangle" and fault.ramp_s:
        duration_s = 2 * fault.ramp_s
    rows = np.flatnonzero((elapsed_s >= 0) & (elapsed_s < (duration_s or np.inf)))
    if not len(rows) or fault.start_s < recording.times.min():
        raise InputError(
            f"{recording.name} has no sample at {time_text(fault.start_s)}: it runs from "
            f"{time_text(recording.times.min())} to {time_text(recording.times.max())}. "
            "Choose --at within it."
        )
    return rows[:1] if fault.kind == "spike" and duration_s is None else rows


def _sigma(recording: Recording, fault: Fault, elapsed_s: Floats) -> float:
    later = recording.column(fault.channel)[elapsed_s >= 0]
    count = max(
        int(((elapsed_s >= 0) & (elapsed_s < _SIGMA_WINDOW_S)).sum()), _FEWEST_SIGMA_SAMPLES
    )
    known = later[:count][np.isfinite(later[:count])]
    if not len(known) or not known.std():
        raise InputError(
            f"{fault.channel} does not vary after {time_text(fault.start_s)}, so the fault cannot "
            "be sized in standard deviations. Give --size in the channel's own unit, with "
            "--absolute."
        )
    return float(known.std())


def _other_column(recording: Recording, fault: Fault) -> int:
    if fault.other_channel is None or recording.index(fault.other_channel) == recording.index(
        fault.channel
    ):
        raise InputError("A swap needs a second channel. Name it with --with.")
    return recording.index(fault.other_channel)
