"""Sparkplug B's protobuf payload: the fields that rigwatch reads, and their values as numbers."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.limits import MAX_NESTING, check_name, check_shape, too_deep
from rigwatch.ingest.formats.scalars import shown, without_infinities
from rigwatch.samples import Floats

REBIRTH = "Node Control/Rebirth"

# (name, number, type), from the schema in the Sparkplug 3.0 specification. A star marks a list.
_MESSAGES = {
    "Payload": [("timestamp", 1, "uint64"), ("metrics", 2, "*Metric"), ("seq", 3, "uint64")],
    "Metric": [
        ("name", 1, "bytes"),
        ("alias", 2, "uint64"),
        ("timestamp", 3, "uint64"),
        ("datatype", 4, "uint32"),
        ("is_historical", 5, "bool"),
        ("is_null", 7, "bool"),
        ("properties", 9, "PropertySet"),
        ("int_value", 10, "uint32"),
        ("long_value", 11, "uint64"),
        ("float_value", 12, "float"),
        ("double_value", 13, "double"),
        ("boolean_value", 14, "bool"),
        ("string_value", 15, "bytes"),
        ("bytes_value", 16, "bytes"),
        ("template_value", 18, "Template"),
    ],
    "PropertySet": [("keys", 1, "*bytes"), ("values", 2, "*PropertyValue")],
    "PropertyValue": [("int_value", 3, "uint32")],
    "Template": [("metrics", 2, "*Metric"), ("is_definition", 5, "bool")],
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN, _BOOLEAN_ARRAY = 11, 32
_ARRAY_TYPES = dict(
    enumerate(("<i1", "<i2", "<i4", "<i8", "<u1", "<u2", "<u4", "<u8", "<f4", "<f8"), start=22)
)
_GOOD_QUALITY = 192


@cache
def _payload_class() -> Any:
    """Build the message class at first use. Generated code would tie us to a protobuf version."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    schema = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = schema.message_type.add(name=message_name)
        if message_name == "Metric":
            message.oneof_decl.add(name="value")
        for name, number, listed_kind in fields:
            kind = listed_kind.lstrip("*")
            field = message.field.add(name=name, number=number)
            field.label = kinds.LABEL_OPTIONAL if kind == listed_kind else kinds.LABEL_REPEATED
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
            if message_name == "Metric" and name.endswith("_value"):
                field.oneof_index = 0
    pool: Any = descriptor_pool.DescriptorPool()
    pool.Add(schema)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def parse(payload: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        return _payload_class().FromString(payload)
    except DecodeError:
        raise MalformedMessageError(f"{shown(payload)} is not a Sparkplug B payload.") from None


def rebirth_request(now_s: float) -> bytes:
    now_ms = max(0, round(now_s * 1000))
    command = _payload_class()(timestamp=now_ms)
    command.metrics.add(
        name=REBIRTH.encode(), timestamp=now_ms, datatype=_BOOLEAN, boolean_value=True
    )
    return bytes(command.SerializeToString())


def name_of(metric: Any) -> str:
    return check_name(metric.name.decode(errors="replace"))


def members(name: str, metric: Any, depth: int = 1) -> Iterator[tuple[str, Any]]:
    """Yield a metric or, if it is an instance of a template, its members as `name/member`."""
    if not metric.HasField("template_value"):
        yield name, metric
    elif depth > MAX_NESTING:
        raise too_deep()
    elif not metric.template_value.is_definition:
        for member in metric.template_value.metrics:
            yield from members(check_name(f"{name}/{name_of(member)}"), member, depth + 1)


def value_of(metric: Any, datatype: int) -> float | str | Floats | None:
    """Return a metric's value. None stands for null, bad quality or a type that is no number."""
    field = metric.WhichOneof("value")
    if field is None or metric.is_null:
        return None
    value = getattr(metric, field)
    if field in ("int_value", "long_value", "bytes_value") and not datatype:
        raise MalformedMessageError(
            "A metric's type is not known until its node sends a birth message.", "unknown_id"
        )
    is_good = not metric.HasField("properties") or _quality(metric.properties) == _GOOD_QUALITY
    if field == "bytes_value":
        array = _array(value, datatype)
        return array if is_good or array is None else np.full_like(array, np.nan)
    if not is_good:
        return None
    if field == "string_value":
        return str(value.decode(errors="replace"))
    if isinstance(value, int) and datatype in _SIGNED_BITS:
        # Senders differ on how far they extend the sign of a short integer.
        half = 1 << (_SIGNED_BITS[datatype] - 1)
        return float((value + half) % (2 * half) - half)
    return float(value)


def _quality(properties: Any) -> int:
    for key, value in zip(properties.keys, properties.values, strict=False):
        if key == b"Quality":
            return int(value.int_value)
    return _GOOD_QUALITY


def _array(data: bytes, datatype: int) -> Floats | None:
    if datatype == _BOOLEAN_ARRAY:
        count = int.from_bytes(data[:4], "little")
        if len(data) < 4 + (count + 7) // 8:
            raise MalformedMessageError("A BooleanArray is shorter than its count says.")
        check_shape(count, 1)
        bits = np.unpackbits(np.frombuffer(data, np.uint8, offset=4), count=count)
        return bits.astype(np.float64)
    if datatype not in _ARRAY_TYPES:
        return None
    dtype = np.dtype(_ARRAY_TYPES[datatype])
    if len(data) % dtype.itemsize:
        raise MalformedMessageError(f"An array of {dtype.name} cannot have {len(data)} bytes.")
    check_shape(len(data) // dtype.itemsize, 1)
    with np.errstate(invalid="ignore"):
        return without_infinities(np.frombuffer(data, dtype).astype(np.float64))
