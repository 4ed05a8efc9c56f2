"""Sparkplug B sessions: births, aliases, sequence numbers, deaths and rebirth requests."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from rigwatch.errors import InputError
from rigwatch.ingest.decoder import Decoded, MalformedMessageError
from rigwatch.ingest.formats import sparkplug_payload as payloads
from rigwatch.ingest.formats.base import FormatDecoder, Keys
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.limits import MAX_CHANNELS, check_name, check_records, check_shape
from rigwatch.ingest.formats.memory import (
    NameOwners,
    SequenceTracker,
    check_known_names,
    remembered,
)
from rigwatch.ingest.formats.scalars import to_number
from rigwatch.samples import Samples
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

NAMESPACE = "spBv1.0"
_NODE_TYPES = ("NBIRTH", "NDATA", "NDEATH")
_DEVICE_TYPES = ("DBIRTH", "DDATA", "DDEATH")
_SESSION_NUMBER = "bdSeq"
_NOT_READINGS = ("Node Control/", "Device Control/")
_STAMP_RESOLUTION_S = 0.001


class _Address(NamedTuple):
    group: str
    kind: str
    node: str
    device: str  # "" for the node's own metrics


@dataclass(slots=True)
class _Device:
    aliases: dict[int, str] = field(default_factory=dict)
    datatypes: dict[str, int] = field(default_factory=dict)


@dataclass(slots=True)
class _Node:
    devices: dict[str, _Device] = field(default_factory=dict)
    sequence: SequenceTracker = field(default_factory=lambda: SequenceTracker(256, 254))
    is_born: bool = False  # by a live birth, not a retained one
    is_stale: bool = False  # we were cut off since its birth, so nothing of it is known
    has_unheard_devices: bool = False  # whose messages take numbers that we never see
    session: int | None = None
    asked_s: float = -math.inf
    latest: tuple[float, float] | None = None  # the newest sample's time, and its arrival

    @property
    def name_count(self) -> int:
        return sum(1 + len(d.aliases) + len(d.datatypes) for d in self.devices.values())


class SparkplugOptions(StrictModel):
    request_rebirth: bool = True
    rebirth_interval_s: float = Field(default=10.0, ge=1.0)
    qualify_names: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.request_rebirth and "rebirth_interval_s" in self.model_fields_set:
            raise ValueError("'rebirth_interval_s' does nothing with request_rebirth = false")
        return self


class SparkplugDecoder(FormatDecoder):
    usual_time_unit = "ms"
    table = "sparkplug"
    by_exception = has_number_stamps = True

    def tables_that_part_names(self) -> Iterator[Keys]:
        yield {"qualify_names": True}

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._options = config.sparkplug or SparkplugOptions()
        self._wanted = _parse_filter(topic)
        self._nodes: dict[tuple[str, str], _Node] = {}
        self._owners = NameOwners()
        payloads.parse(b"")  # load protobuf now, not in front of the first sample

    def extra_topics(self) -> tuple[str, ...]:
        """The rest of the node's session. Overlap is avoided, as brokers may then send twice."""
        group, kind, node, device = self._wanted
        topics = [(name, "") for name in _NODE_TYPES] + [("DBIRTH", "+"), ("DDEATH", "+")]
        return tuple(
            f"{NAMESPACE}/{group}/{name}/{node}/{level}".rstrip("/")
            for name, level in topics
            if not (kind in (name, "+") and device in (level, "#"))
        )

    def note_outage(self) -> None:
        """As chapter 5 of the specification asks. A node that cannot be asked keeps its names."""
        for node in self._nodes.values():
            node.is_stale |= node.is_born and self._options.request_rebirth
            node.is_born, node.asked_s = False, -math.inf
            for device in node.devices.values():
                device.aliases.clear()

    def decode(self, topic: str, payload: bytes, arrival_s: float, retained: bool) -> Decoded:
        decoded = super().decode(topic, payload, arrival_s, retained)
        address = _parse_topic(topic)
        if address and decoded.samples and not retained:
            newest_s = max(float(samples.times[-1]) for samples in decoded.samples)
            self._nodes[address.group, address.node].latest = (newest_s, arrival_s)
        return decoded

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        address = _parse_topic(topic)
        if address is None:  # a command, or a host's STATE
            return
        message = payloads.parse(payload)
        check_records(len(message.metrics))
        node = remembered(self._nodes, (address.group, address.node), _Node)
        batch.source = (address.group, address.node, address.device)
        is_birth = address.kind.endswith("BIRTH")
        if batch.retained:
            if is_birth and not node.is_born:
                self._learn(address, node, message)
        elif address.kind == "NDEATH":
            if _session_of(message) in (None, node.session) or node.session is None:
                self._bury(address, node, batch)
            return
        elif not self._follow_session(address, node, message, payload, batch):
            return
        if address.kind == "DDEATH" and not batch.retained:
            self._bury(address, node, batch)
        elif self._wants(address.device) and not address.kind.endswith("DEATH"):
            self._add_metrics(address, node, message, batch)

    def _wants(self, device: str) -> bool:
        wanted = self._wanted.device
        return wanted in ("#", device) or (wanted == "+" and bool(device))

    def _follow_session(
        self, address: _Address, node: _Node, message: Any, payload: bytes, batch: Batch
    ) -> bool:
        """Take in a live message's birth and number. Return False if it is of no use."""
        is_numbered = message.HasField("seq")
        if address.kind == "NBIRTH":
            self._learn(address, node, message)
            node.sequence.restart()
            node.is_born, node.is_stale = True, False
        elif node.is_stale:
            batch.skip("unknown_id")
            self._ask_for_rebirth(address, node, batch)
            return False
        elif is_numbered and node.sequence.is_duplicate(message.seq, payload):
            batch.skip("duplicate")
            return False
        elif address.kind == "DBIRTH":
            self._learn(address, node, message)
        missed = node.sequence.count_missed(message.seq, payload) if is_numbered else 0
        if missed and node.is_born and not node.has_unheard_devices:
            batch.skip("sequence_gap", missed)
            self._ask_for_rebirth(address, node, batch)  # a lost change would never be resent
        elif not node.is_born and self._wants(address.device):
            self._ask_for_rebirth(address, node, batch)
        return True

    def _learn(self, address: _Address, node: _Node, birth: Any) -> None:
        if address.kind == "NBIRTH":
            node.devices.clear()
            node.session = _session_of(birth)
            node.has_unheard_devices = False
        if not self._wants(address.device):
            node.has_unheard_devices |= bool(address.device)
            return
        born = _Device()
        for metric in birth.metrics:
            name = payloads.name_of(metric)
            if metric.HasField("alias"):
                born.aliases[metric.alias] = name
            born.datatypes.update((n, m.datatype) for n, m in payloads.members(name, metric))
        check_shape(1, len(born.datatypes))
        node.devices.pop(address.device, None)
        known = sum(other.name_count for other in self._nodes.values())
        check_known_names(known + len(born.aliases) + len(born.datatypes))
        node.devices[address.device] = born

    def _add_metrics(self, address: _Address, node: _Node, message: Any, batch: Batch) -> None:
        device = node.devices.get(address.device) or _Device()
        sent_ms = message.timestamp if message.HasField("timestamp") else None
        is_birth = address.kind.endswith("BIRTH")
        for metric in message.metrics:
            name = payloads.name_of(metric)
            if not name and metric.HasField("alias"):
                name = device.aliases.get(metric.alias, "")
            if not name:
                batch.skip("unknown_id")
                self._ask_for_rebirth(address, node, batch)
                continue
            stamp = metric.timestamp if metric.HasField("timestamp") else sent_ms
            for member_name, member in payloads.members(name, metric):
                if metric.is_historical or member.is_historical:
                    batch.skip("historical")
                    self._keep_history(address, member_name, member, device, stamp, batch)
                    continue
                channel = self._channel(address, member_name, batch)
                if channel is None:
                    continue
                try:
                    datatype = member.datatype or device.datatypes.get(member_name, 0)
                    value = payloads.value_of(member, datatype)
                except MalformedMessageError as error:
                    if error.reason != "unknown_id":
                        batch.reject(error)
                    else:
                        batch.skip(error.reason)
                        self._ask_for_rebirth(address, node, batch)
                    continue
                own_stamp = member.timestamp if member.HasField("timestamp") else stamp
                # A birth says that a value holds now, however long ago it last changed.
                holds_now = is_birth and sent_ms and not isinstance(value, np.ndarray)
                batch.add_tag(sent_ms if holds_now else own_stamp, channel, value)

    def _keep_history(
        self, address: _Address, name: str, metric: Any, device: _Device, stamp: Any, batch: Batch
    ) -> None:
        with suppress(MalformedMessageError):
            value = payloads.value_of(metric, metric.datatype or device.datatypes.get(name, 0))
            time_s = self.timeline.stamps.seconds(stamp, batch.arrival_s) or batch.arrival_s
            values = (value if isinstance(value, np.ndarray) else np.array([to_number(value)]))[
                :, None
            ]
            names = (self._qualified(address, name),)
            batch.result.stored.append(Samples(np.full(len(values), time_s), names, values))

    def _qualified(self, address: _Address, name: str) -> str:
        if not self._options.qualify_names:
            return name
        return check_name("/".join(filter(None, (address.node, address.device, name))))

    def _channel(self, address: _Address, name: str, batch: Batch) -> str | None:
        if name == _SESSION_NUMBER or name.startswith(_NOT_READINGS):
            return None
        name = self._qualified(address, name)
        source = (address.group, address.node, address.device)
        if batch.retained or self._owners.claim(name, source, batch.arrival_s):
            return name
        batch.skip("name_clash")
        return None

    def _bury(self, address: _Address, node: _Node, batch: Batch) -> None:
        """Report the dead metrics as NaN. A will's own stamp dates from when it connected."""
        if address.device:
            node.devices.pop(address.device, None)
        else:
            node.devices.clear()
            node.is_born = False
        dead = (address.group, address.node, address.device)[: 3 if address.device else 2]
        channels = self._owners.release(lambda source: source[: len(dead)] == dead)
        time_s = batch.arrival_s
        if node.latest:
            newest_s, heard_s = node.latest
            step_s = self.timeline.period_s or _STAMP_RESOLUTION_S
            time_s = newest_s + max(step_s, batch.arrival_s - heard_s)
        for start in range(0, len(channels), MAX_CHANNELS):
            names = self.names.shared(tuple(channels[start : start + MAX_CHANNELS]))
            batch.result.samples.append(
                Samples(np.array([time_s]), names, np.full((1, len(names)), np.nan))
            )

    def _ask_for_rebirth(self, address: _Address, node: _Node, batch: Batch) -> None:
        is_due = abs(batch.arrival_s - node.asked_s) >= self._options.rebirth_interval_s
        if self._options.request_rebirth and is_due and not batch.retained:
            node.asked_s = batch.arrival_s
            topic = f"{NAMESPACE}/{address.group}/NCMD/{address.node}"
            batch.result.replies.append((topic, payloads.rebirth_request(batch.arrival_s)))


def _session_of(message: Any) -> int | None:
    for metric in message.metrics:
        if metric.name == _SESSION_NUMBER.encode():
            return int(metric.long_value or metric.int_value)
    return None


def _parse_topic(topic: str) -> _Address | None:
    levels = topic.split("/")
    kinds = {4: _NODE_TYPES, 5: _DEVICE_TYPES}.get(len(levels), ())
    if not kinds or levels[0] != NAMESPACE or levels[2] not in kinds:
        return None
    return _Address(*[*levels[1:], ""][:4])


def _parse_filter(topic: str) -> _Address:
    """Return a filter's levels. A device of "#" takes in the node's own metrics too."""
    namespace, *levels = topic.split("/")
    if levels[-1:] == ["#"] and len(levels) <= 4:
        levels = [*levels[:-1], *["+"] * (4 - len(levels)), "#"]
    if namespace == NAMESPACE and len(levels) in (3, 4):
        wanted = _Address(*[*levels, ""][:4])
        if wanted.kind == "+":
            return wanted
        if wanted.kind == "NDATA" and wanted.device in ("", "#"):
            return wanted._replace(device="")
        if wanted.kind == "DDATA" and wanted.device:
            return wanted._replace(device=wanted.device.replace("#", "+"))
    raise InputError(
        f"'{topic}' is not a topic of Sparkplug B data. "
        f"Write '{NAMESPACE}/GROUP/DDATA/NODE/DEVICE' for a device, "
        f"'{NAMESPACE}/GROUP/NDATA/NODE' for a node's own metrics, or "
        f"'{NAMESPACE}/GROUP/+/NODE/#' for both."
    )
