"""Each guard on a scale of its own: its healthy range, its bounds, and the smallest faults."""

from collections.abc import Iterator
from dataclasses import dataclass

from rigwatch.alarms.wording import amounts
from rigwatch.detect.manifest import Channel
from rigwatch_training._envelope import outer_bounds
from rigwatch_training.site import wording
from rigwatch_training.site.commissioning import Site, one_of_each_signal
from rigwatch_training.site.faults import LOSS
from rigwatch_training.site.kinds import ENVELOPE

_MARGIN = 0.04  # of the scale, at each end
_ROOM = 1.0  # beside the healthy range, in its own widths, where there are no bounds


@dataclass(frozen=True)
class Bar:
    text: str
    start: float = 0.0  # in percent of the scale
    width: float = 0.0
    is_cut: bool = False  # it goes on beyond the scale


@dataclass(frozen=True)
class Scale:
    channel: str
    healthy: Bar
    bounds: Bar | None
    faults: list[Bar]


def scales(site: Site) -> Iterator[Scale]:
    guards = {one.channel.name: one.channel for one in site.channels if one.part == "guard"}
    bounds = {
        name: pair
        for detector in site.detectors
        if detector.kind == ENVELOPE
        for name, pair in outer_bounds(detector.bundle.manifest).items()
    }
    for name in one_of_each_signal([*guards]) if site.shape.is_fleet else guards:
        channel = guards[name]
        if channel.low is not None and channel.high is not None and channel.low < channel.high:
            yield _scale(site, channel, (channel.low, channel.high), bounds.get(name))


def _scale(
    site: Site, channel: Channel, healthy: tuple[float, float], bounds: tuple[float, float] | None
) -> Scale:
    low, high = healthy
    room = _ROOM * (high - low)
    left, right = bounds or (low - room, high + room)
    left, right = min(left, low), max(right, high)

    def place(value: float) -> float:
        share = _MARGIN + (1 - 2 * _MARGIN) * (value - left) / (right - left)
        return round(100 * min(max(share, 0.0), 1.0), 2)

    def bar(text: str, start: float, end: float) -> Bar:
        first, last = sorted((place(start), place(end)))
        return Bar(text, first, round(last - first, 2), first == 0 or last == 100)

    middle, faults = (low + high) / 2, []
    for detector in (one for one in site.detectors if one.kind != ENVELOPE):
        does = "Stops on" if detector.can_stop else "Alarms on"
        for fault, by_channel in detector.smallest.items():
            if channel.name not in by_channel:
                continue
            if (caught := by_channel[channel.name]) is None:
                faults.append(Bar(f"Misses {fault.name.lower()}, however large"))
                continue
            size = caught.fault.size
            size *= detector.sizing.sigma(channel.name) if fault.is_in_sigma else abs(middle)
            sign = -1 if fault.name == LOSS.name and middle > 0 else 1
            how_small = wording.size_and_delay(detector, channel.name, caught)
            text = f"{does} {fault.name.lower()} of {how_small}"
            faults.append(bar(text, middle, middle + sign * size))
    stops = any(one.can_stop for one in site.detectors if one.kind == ENVELOPE)
    beyond = f"{'Stops' if stops else 'Alarms'} below {{}} or above {{}}"
    return Scale(
        channel.name,
        bar("Healthy from {} to {}".format(*amounts(healthy, channel.unit)), low, high),
        bounds and bar(beyond.format(*amounts(bounds, channel.unit)), *bounds),
        faults,
    )
