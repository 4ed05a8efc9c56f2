"""Units as people spell them, and the factors between them that are certain.

A general library of units would read Nm, g and C as a yarn count, a gram and a coulomb, and Hz as
one radian a second. This table leaves out whatever has two meanings on a rig.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, MutableMapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from rigwatch.errors import InputError
from rigwatch.recordings.names import fold, listed
from rigwatch.recordings.recording import Recording

_LIKE_A_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°^²³·%].*|-|[mkµμuMGhc]?(?:m|s|g|N|Nm|N-m|Pa|bar|V|A|W|Wh|VA|var|Hz|K|J|T)"
    r"|(?i:sec|secs|seconds|min|rpm|deg|deg_?[CFT]|rad|psi|volts?|units?|yr|mo|dy|hr|mn|utc|ft"
    r"|nmi|kg|lbf|ppm|db|strain|counts?|hh:mm.*|yyyy.+|dd.mm.+)"
)
_PREFIXES = {"": 0, "n": -9, "μ": -6, "u": -6, "m": -3, "c": -2, "h": 2, "k": 3, "K": 3}
_PREFIXES |= {"M": 6, "G": 9}
_POUND_N, _FOOT_M, _GRAVITY_M_S2 = 4.4482216152605, 0.3048, 9.80665
# These take a prefix, so their letter case counts. Each has its base unit and its size in that.
_PREFIXED = {
    stem: (stem, 1.0)
    for stem in ("m", "s", "N", "Nm", "Pa", "V", "A", "W", "VA", "var", "Hz", "J", "rad", "m/s")
} | {"m/s2": ("m/s2", 1.0), "bar": ("Pa", 1e5), "Wh": ("J", 3600.0), "VAr": ("var", 1.0)}
_OTHERS = {
    spelling: (base, size)
    for spellings, base, size in (
        ("meter meters metre metres", "m", 1.0),
        ("in inch inches", "m", _FOOT_M / 12),
        ("ft feet", "m", _FOOT_M),
        ("sec secs second seconds", "s", 1.0),
        ("min minutes", "s", 60.0),
        ("h hr hours", "s", 3600.0),
        ("n newton newtons", "N", 1.0),
        ("dan", "N", 10.0),
        ("lbf", "N", _POUND_N),
        ("kip kips", "N", 1e3 * _POUND_N),
        ("kgf", "N", _GRAVITY_M_S2),
        ("nmm", "Nm", 1e-3),
        ("ncm", "Nm", 1e-2),
        ("knm", "Nm", 1e3),
        ("lbfft ftlbf lbft ftlb", "Nm", _POUND_N * _FOOT_M),
        ("lbfin inlbf", "Nm", _POUND_N * _FOOT_M / 12),
        ("psi", "Pa", _POUND_N / (_FOOT_M / 12) ** 2),
        ("kpa", "Pa", 1e3),
        ("bar", "Pa", 1e5),
        ("n/mm2", "Pa", 1e6),
        ("v volt volts", "V", 1.0),
        ("kv", "V", 1e3),
        ("amp amps ampere amperes", "A", 1.0),
        ("w watt watts", "W", 1.0),
        ("kw", "W", 1e3),
        ("kwh", "J", 3.6e6),
        ("kvar", "var", 1e3),
        ("radian radians", "rad", 1.0),
        ("deg degree degrees °", "rad", math.pi / 180),
        ("rad/s rad/sec rads-1", "rad/s", 1.0),
        ("deg/s deg/sec °/s", "rad/s", math.pi / 180),
        ("rpm 1/min min-1 r/min u/min rev/min tr/min", "rad/s", math.pi / 30),
        ("ms-1 m/sec", "m/s", 1.0),
        ("km/h kph", "m/s", 1 / 3.6),
        ("kt kts knot knots", "m/s", 1852 / 3600),
        ("mph", "m/s", 0.44704),
        ("ms-2 m/s/s", "m/s2", 1.0),
        ("kg", "kg", 1.0),
        ("m3/s m3s-1", "m3/s", 1.0),
        ("m3/h", "m3/s", 1 / 3600),
        ("l/s", "m3/s", 1e-3),
        ("l/min lpm", "m3/s", 1e-3 / 60),
        ("μm/m um/m με ue microstrain μstrain ustrain", "m/m", 1e-6),
        ("mm/m", "m/m", 1e-3),
        ("m/m strain", "m/m", 1.0),
        ("% percent pct", "%", 1.0),
    )
    for spelling in spellings.split()
}
# These have a meaning only beside a unit of the same kind: g beside m/s2, and g beside kg.
_BESIDE = {
    ("g", "m/s2"): _GRAVITY_M_S2,
    ("mg", "m/s2"): _GRAVITY_M_S2 / 1e3,
    ("g", "kg"): 1e-3,
    ("t", "kg"): 1e3,
    ("hz", "rad/s"): math.tau,
}
_TEMPERATURES = {  # the size of a degree, and its zero, K
    spelling: scale
    for spellings, scale in (
        ("k kelvin", (1.0, 0.0)),
        ("c °c oc degc degreec degreesc celsius degreecelsius degreescelsius", (1.0, 273.15)),
        ("f °f of degf degreef degreesf fahrenheit", (5 / 9, 459.67 * 5 / 9)),
    )
    for spelling in spellings.split()
}
_NO_UNIT = ("", "-", "none", "unitless", "n/a")


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0


def looks_like_unit(cell: str) -> bool:
    return bool(_LIKE_A_UNIT.fullmatch(cell[:50]))


def _spelt(unit: str) -> str:
    plain = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"[\s^*·.⋅_]|-(?!\d)", "", plain)


def _size(unit: str) -> tuple[str, float] | None:
    """A unit's base unit, and its size in that."""
    for prefix, power in _PREFIXES.items():
        if unit.startswith(prefix) and (found := _PREFIXED.get(unit[len(prefix) :])):
            return found[0], found[1] * 10.0**power
    return _OTHERS.get(unit.casefold())


@lru_cache(maxsize=1024)
def conversion(unit: str, wanted: str) -> Conversion | None:
    """What takes a reading from `unit` to `wanted`. None if that is not certain."""
    unit, wanted = _spelt(unit), _spelt(wanted)
    own, other = _size(unit), _size(wanted)
    if other and (size := _BESIDE.get((unit.casefold(), other[0]))):
        own = other[0], size
    elif own and (size := _BESIDE.get((wanted.casefold(), own[0]))):
        other = own[0], size
    if own and other and own[0] == other[0]:
        if own != other and unit.casefold() == wanted.casefold():
            return None  # MV beside mV may be millivolts, typed in capitals
        return Conversion(float(f"{own[1] / other[1]:.15g}"))
    scale, other_scale = (_TEMPERATURES.get(one.casefold()) for one in (unit, wanted))
    if scale and other_scale:
        return Conversion(scale[0] / other_scale[0], (scale[1] - other_scale[1]) / other_scale[0])
    if (power := power_between(unit, wanted)) is not None and len(min(unit, wanted, key=len)) > 2:
        return Conversion(10.0**power)  # of a unit that is not listed, such as mOhm and Ohm
    return Conversion() if unit.casefold() == wanted.casefold() else None


@lru_cache(maxsize=256)
def power_between(unit: str, wanted: str) -> int | None:
    """The power of ten from one unit to another that differs only in its prefix."""
    unit, wanted = (one.replace("\N{MICRO SIGN}", "μ") for one in (unit, wanted))
    for prefix, power in _PREFIXES.items():
        for other, other_power in _PREFIXES.items():
            stem = unit[len(prefix) :]
            is_raised = re.match(r"[^/]*[\d²³]", stem)  # a square millimetre is no thousandth
            if unit.startswith(prefix) and stem and wanted == other + stem and not is_raised:
                return power - other_power
    return None


def is_stated(unit: str) -> bool:
    return unit.strip().casefold() not in _NO_UNIT


def in_units(recording: Recording, wanted: Mapping[str, str]) -> tuple[Recording, list[str]]:
    """Convert what can be, with a note. Also return the channels that cannot be.

    The keys of `wanted` are folded names.
    """
    units, values, unlike = list(recording.units), recording.values, []
    changed: dict[tuple[str, str], list[str]] = {}
    for column, (name, unit) in enumerate(zip(recording.channels, recording.units, strict=True)):
        target = wanted.get(fold(name), "")
        if unit == target or not (is_stated(unit) and is_stated(target)):
            continue
        if (found := conversion(unit, target)) is None:
            unlike.append(name)
            continue
        units[column] = target
        if found != Conversion():
            values = values.copy() if values is recording.values else values
            values[:, column] = values[:, column] * found.factor + found.offset
            changed.setdefault((unit, target), []).append(name)
    notes = [
        f"{recording.name} has {listed(names)} in {unit}, which was converted to {target}."
        for (unit, target), names in changed.items()
    ]
    converted = replace(
        recording, units=tuple(units), values=values, notes=(*recording.notes, *notes)
    )
    return converted, unlike


def in_common_units(recording: Recording, common: MutableMapping[str, str]) -> Recording:
    """For files that are learnt together. The first to state a channel's unit sets it."""
    pairs = list(zip(recording.channels, recording.units, strict=True))
    for name, unit in pairs:
        if is_stated(unit):
            common.setdefault(fold(name), unit)
    converted, unlike = in_units(recording, common)
    if unlike:
        name, unit = unlike[0], recording.units[recording.index(unlike[0])]
        target = common[fold(name)]
        raise InputError(
            f"{recording.name} has {name} in {unit}, but the data before it has {target}, and "
            "rigwatch knows no factor between the two. Convert the file, or leave it out. If they "
            f"are the same unit, add --read 'rename={name}:{name} [{target}]'."
        )
    if bare := [f"{n} as {common[fold(n)]}" for n, u in pairs if not u and fold(n) in common]:
        note = f"Some files state no unit. In those, rigwatch took {listed(bare)}."
        return replace(converted, notes=(*converted.notes, note))
    return converted
