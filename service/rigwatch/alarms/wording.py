"""An alarm as a sentence with units, and what to do next."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rigwatch.timetext import duration_text

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm, Evidence

_MOST_NAMED = 3
_SENSOR_CHECKS = {
    "flatline": ("{name} is stuck{at}", "Check the sensor and its cable."),
    "clipping": (
        "{name} is at the end of its sensor's range{at}",
        "Check for an overload, then the amplifier's range.",
    ),
    "dropout": ("{name} has no readings", "Check the sensor, its cable and the sender."),
    "outside-range": (
        "{name} is outside all that it read in training{at}",
        "If this is a new operating point, record it for 'rigwatch learn'.",
    ),
}
_NOTICES = {
    "few-samples": ("Too few samples to judge the last minutes", "Look for gaps in the feed."),
    "no-context": (
        "The wind or sea conditions are not known, so some faults may be missed",
        "Check their source.",
    ),
    "unseen-context": (
        "The conditions are outside those of training",
        "If the plant is healthy, record them for 'rigwatch learn'.",
    ),
    "idling": ("The turbine is idling", ""),
    "standing": ("It stands still, though the conditions would let it run", "Find out why."),
    "cold": (
        "It runs colder than expected, which is not a sign of wear",
        "Check its sensor. If the part was overhauled, say so with 'rigwatch replaced'.",
    ),
    "new-baseline": ("Its new baseline is being learnt, so a fault may be missed", ""),
}
_AFTER_A_STOP = "Inspect the rig before you reset it. If it is sound, mark this alarm false."
_AFTER_AN_ALARM = "Check the sensor, then the machine. If both are sound, mark this alarm false."


def amounts(values: Sequence[float], unit: str = "") -> list[str]:
    """With as few digits as tell them apart, and the unit after the last."""
    size = max(map(abs, values))
    if not (1e-4 <= size < 1e9 and all(map(math.isfinite, values))):
        texts = [f"{value:.3g}" for value in values]
    else:
        decimals = 2 - math.floor(math.log10(size))
        if gap := max(values) - min(values):
            decimals = max(decimals, min(1 - math.floor(math.log10(gap)), decimals + 9))
        rounded = (f"{value:.{max(decimals, 0)}f}" for value in values)
        texts = [f"{float(text) + 0.0:.13g}" for text in rounded]
    return [*texts[:-1], texts[-1] if unit in ("", "-") else f"{texts[-1]} {unit}"]


def amount(value: float, unit: str = "") -> str:
    return amounts([value], unit)[0]


def named(names: Sequence[str]) -> str:
    """As in 'Fx, Fy and Mz'."""
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def words_of(alarm: "Alarm") -> tuple[str, str]:
    """Return what happened, and the next step. The second is empty if there is none."""
    what, advice = _words_of(alarm)
    turbine, part = alarm.evidence.details.get("turbine"), alarm.evidence.details.get("part")
    if part:
        return (f"{turbine}, {part}: {what}" if turbine else f"{part}: {what}"), advice
    return (f"{turbine}: {what}" if turbine and str(turbine) not in what else what), advice


def _words_of(alarm: "Alarm") -> tuple[str, str]:
    evidence = alarm.evidence
    details, name = evidence.details, "".join(evidence.channels[:1]) or alarm.subject or "A signal"
    step = _AFTER_A_STOP if alarm.action == "stop" else _AFTER_AN_ALARM
    if isinstance(problem := details.get("problem"), str):
        what, _, advice = problem.removesuffix(".").partition(". ")
        if alarm.detector in _SENSOR_CHECKS:
            step = _SENSOR_CHECKS[alarm.detector][1]
        elif not evidence.shares:  # so no detector's
            step = ""
        return f"{what}.", f"{advice}." if advice else step
    if alarm.detector in _SENSOR_CHECKS:
        what, advice = _SENSOR_CHECKS[alarm.detector]
        value = details.get("value")
        at = f", at {amount(value, evidence.unit)}" if isinstance(value, float | int) else ""
        return f"{what.format(name=name, at=at)}.", advice
    if alarm.detector == "limit":
        return f"{_limit(name, evidence)}.", "Bring the rig back within it, and inspect it."
    if alarm.detector == "test-stop":
        return "A test stop was sent.", "Check that the rig has stopped, then reset it."
    if "error" in details:
        return f"The detector failed, and is blind: {details['error']}.", "Train it again."
    if "/" in alarm.detector and not evidence.channels:
        condition = alarm.detector.rpartition("/")[2]
        what, advice = _NOTICES.get(condition, (condition.replace("-", " ").capitalize(), ""))
        return f"{what}.", advice
    known = {key: value for key, value in details.items() if _is_known(value)}
    tell = next((tell for keys, tell in _BY_DETAILS.items() if known.keys() >= {*keys}), None)
    what = tell(name, evidence, known) if tell else f"{name} is unlike its healthy recordings"
    if evidence.change and evidence.change.is_slight:
        step = f"A fault that is caught early can look this small. {step}"
    others = named(evidence.channels[1:])
    return f"{what}.{f' Also unusual: {others}.' if others else ''}", step


def _is_known(value: str | float | None) -> bool:
    return isinstance(value, str) or (value is not None and math.isfinite(value))


def _limit(name: str, evidence: "Evidence") -> str:
    value, bound = evidence.details.get("value"), evidence.bound
    if not isinstance(value, float | int):
        return f"{name} broke its limit"
    if bound is None:
        return f"{name} changed faster than its limit allows, to {amount(value, evidence.unit)}"
    reading, limit = amounts([value, bound], evidence.unit)
    return f"{name} reached {reading}, {'above' if value > bound else 'below'} its limit of {limit}"


def _sudden(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    if (change := evidence.change) is None:
        return f"{name} changed unexpectedly within {duration_text(details['time_scale_s'])}"
    before, after = amounts([change.before, change.after], evidence.unit)
    span = duration_text(change.span_s)
    if change.is_swing:
        return f"{name} swung between {before} and {after} within {span}"
    if change.is_slight:
        return f"{name} broke from its healthy pattern, going from {before} to {after} in {span}"
    verb = "rose" if change.after > change.before else "fell"
    return f"{name} {verb} from {before} to {after} in {span}"


def _too_large(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    value, extreme = details["value"], details["healthy_extreme"]
    side = "under" if value > extreme else "above"
    return f"{name} is {amount(value, evidence.unit)}; healthy runs stayed {side} {amount(extreme)}"


def _moved_too_far(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    moved = amount(details["moved"], evidence.unit)
    value = amounts([details["value"] - details["moved"], details["value"]], evidence.unit)[1]
    return (
        f"{name} has moved by {moved} in this run, to {value}; healthy runs moved by at most "
        f"{amount(details['healthy_move'])}"
    )


def _gain(name: str, _: "Evidence", details: Mapping[str, Any]) -> str:
    gain = details["gain"]
    return f"{name} moves {abs(gain - 1):.0%} {'more' if gain > 1 else 'less'} than it should"


def _offset(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    side = "above" if details["offset"] > 0 else "below"
    size = amount(abs(details["offset"]), evidence.unit)
    return f"{name} has drifted {size} {side} its expected level"


def _spectrum(name: str, _: "Evidence", details: Mapping[str, Any]) -> str:
    change_db = details["change_db"]
    way = "stronger" if change_db > 0 else "weaker"
    sign = f" ({details['sign']})" if "sign" in details else ""
    return f"The vibration of {name} is {abs(change_db):g} dB {way} at {details['band']}{sign}"


def _interval(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    reading = "mean" if "mean" in details else "rms"
    measured = amounts([details["expected"], details[reading]], evidence.unit)[1]
    expected = amounts([details[reading], details["expected"]], evidence.unit)[1]
    verb = "averages" if reading == "mean" else "has an RMS of"
    return f"{name} {verb} {measured}, where {expected} would suit the conditions"


def _sequence(name: str, evidence: "Evidence", details: Mapping[str, Any]) -> str:
    reads, rebuilt = amounts([details["reads"], details["reconstruction"]], evidence.unit)
    return f"{name} read {reads} where its usual pattern gives {rebuilt}"


def _kurtosis(name: str, _: "Evidence", details: Mapping[str, Any]) -> str:
    what = f"points to {details['state']}" if "state" in details else "holds hard impacts"
    return f"{name} {what}: its kurtosis is {details['kurtosis']:.3g}"


def _mooring(_: str, __: "Evidence", details: Mapping[str, Any]) -> str:
    line = f", at line {details['anchor_line']}" if "anchor_line" in details else ""
    return f"The floater's motions have changed: {details['diagnosis']}{line}"


# Users name their detectors, so one is known by what it reports. The first that fits holds.
_BY_DETAILS: dict[tuple[str, ...], Callable[[str, "Evidence", Mapping[str, Any]], str]] = {
    ("time_scale_s",): _sudden,
    ("value", "healthy_extreme"): _too_large,
    ("value", "moved", "healthy_move"): _moved_too_far,
    ("gain",): _gain,
    ("offset",): _offset,
    ("change_db", "band"): _spectrum,
    ("mean", "expected"): _interval,
    ("rms", "expected"): _interval,
    ("reads", "reconstruction"): _sequence,
    ("kurtosis",): _kurtosis,
    ("diagnosis",): _mooring,
}
