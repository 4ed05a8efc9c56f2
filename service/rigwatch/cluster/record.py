"""All that a partition's next owner needs. It is stored with the lease, in one write."""

import zlib
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rigwatch.alarms.alarm_list import AlarmListState
from rigwatch.errors import InputError
from rigwatch.journal.database import Entry
from rigwatch.safety.stop import Stop


def partition_of(stream: str, partitions: int) -> int:
    """By the stream's name, so that all its topics stay together."""
    return zlib.crc32(stream.encode()) % partitions


class Progress(BaseModel):
    """How far one table's samples have been scored. Numbers are JetStream's sequence numbers."""

    seq: int
    at_s: float  # when that message was stored
    surveyed_seq: int  # each asset that had sent anything by then is in `assets`
    assets: list[str] = Field(default_factory=list)


class Record(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    format_version: Literal[1] = 1
    tables: dict[str, Progress] = Field(default_factory=dict)
    desks: dict[str, AlarmListState] = Field(default_factory=dict)  # of every stream that is open
    stops: dict[str, tuple[Stop, float]] = Field(default_factory=dict)  # with its epoch time
    # Events go out only once they are here, so the next owner neither repeats nor loses one.
    # They are numbered within the partition.
    outbox: list[Entry] = Field(default_factory=list)
    last_event: int = 0
    last_journalled: int = 0
    last_delivered: int = 0

    def encode(self) -> bytes:
        return zlib.compress(self.model_dump_json(exclude_defaults=False).encode(), 1)

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        try:
            return cls.model_validate_json(zlib.decompress(stored)) if stored else cls()
        except (zlib.error, ValidationError):
            raise InputError(
                "Its record is damaged, or from a later rigwatch. Upgrade this worker"
            ) from None
