"""JSON and MessagePack payloads as Python objects, within the limits."""

import re
from typing import Any

import msgspec
import numpy as np

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.limits import (
    MAX_NESTING,
    check_name,
    check_records,
    check_shape,
    too_deep,
)
from rigwatch.ingest.formats.scalars import shown, to_text

_STRICT_JSON = msgspec.json.Decoder()
_OVERFLOWING_JSON = msgspec.json.Decoder(float_hook=float)  # takes 1e999

# The closing quote is optional so that an unclosed string is scanned once, not once a quote.
_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_STRING_OR_NOT_FINITE = re.compile(rf"({_STRING})|[-+]?(?i:nan|inf(?:inity)?)", re.DOTALL)
_STRINGS = re.compile(_STRING.encode(), re.DOTALL)
_BRACKET_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_ALL_BUT_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[{]}")


def load_json(payload: bytes) -> Any:
    """Parse JSON. The bare NaN and Infinity of LabVIEW, Python and printf become null."""
    _check_nesting(payload)
    try:
        return _STRICT_JSON.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError):
        pass
    text = to_text(payload)
    if any(word in text.lower() for word in ("nan", "inf")):
        text = _STRING_OR_NOT_FINITE.sub(lambda match: match[1] or "null", text)
    try:
        return _OVERFLOWING_JSON.decode(text)
    except msgspec.DecodeError as error:
        raise MalformedMessageError(f"{shown(payload)} is not JSON ({error}).") from None
    except RecursionError:
        raise too_deep() from None


def load_msgpack(payload: bytes) -> Any:
    try:
        return msgspec.msgpack.decode(payload)
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError) as error:
        raise MalformedMessageError(f"{shown(payload)} is not MessagePack ({error}).") from None
    except RecursionError:
        raise too_deep() from None


def _check_nesting(payload: bytes) -> None:
    if payload.count(b"[") + payload.count(b"{") <= MAX_NESTING:
        return
    steps = _STRINGS.sub(b"", payload).translate(_BRACKET_STEPS, _ALL_BUT_BRACKETS)
    if np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise too_deep()


def as_object(value: object, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise MalformedMessageError(f"Expected {what} to be an object, but got {shown(value)}.")
    return value


def as_objects(value: object, what: str) -> list[dict[str, Any]]:
    """Return a list of objects, where a lone object counts as a list of one."""
    items = value if isinstance(value, list) else [value]
    check_records(len(items))
    return [as_object(item, what) for item in items]


def lists_objects_with(document: dict[str, Any], key: str, inner: str) -> bool:
    items = document.get(key)
    return isinstance(items, list) and any(isinstance(i, dict) and inner in i for i in items)


def as_name(value: object, what: str) -> str:
    if not isinstance(value, str | int):
        raise MalformedMessageError(f"Expected {what} to be a name, but got {shown(value)}.")
    return check_name(str(value))


def flatten(document: dict[str, Any]) -> dict[str, Any]:
    """Return an object's leaves, named by their keys joined with dots."""
    leaves: dict[str, Any] = {}

    def visit(branch: dict[str, Any], prefix: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise too_deep()
        check_shape(1, len(leaves) + len(branch) - 2)  # a time and a step are not channels
        for key, value in branch.items():
            name = check_name(prefix + as_name(key, "a key"))
            if isinstance(value, dict):
                visit(value, f"{name}.", depth + 1)
            else:
                leaves[name] = value

    visit(document, "", 1)
    return leaves
