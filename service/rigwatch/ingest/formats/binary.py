"""Blocks of raw numbers, bare or as LabVIEW's Flatten To String writes them."""

import math
import struct
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.limits import check_shape
from rigwatch.ingest.formats.options import ByteOrder, Columns, Layout, NumberType
from rigwatch.ingest.formats.scalars import without_infinities
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_ORDER_MARKS = {"little": "<", "big": ">"}
_TIME_CODES = {"float64": "d", "int64": "q", "uint64": "Q", "uint32": "I", None: ""}


class ArrayOptions(StrictModel):
    """What raw and LabVIEW blocks share."""

    columns: Columns
    dtype: NumberType
    byte_order: ByteOrder
    layout: Layout
    scale: float | tuple[float, ...] = 1.0
    offset: float | tuple[float, ...] = 0.0

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        for key, factors in (("scale", self.scale), ("offset", self.offset)):
            if isinstance(factors, tuple) and len(factors) != len(self.columns):
                raise ValueError(
                    f"'{key}' has {len(factors)} numbers for {len(self.columns)} columns; "
                    "give one number, or one for each column"
                )
        return self


class BinaryOptions(ArrayOptions):
    byte_order: ByteOrder = "little"
    layout: Layout = "interleaved"
    header_bytes: int = Field(default=0, ge=0)
    time_dtype: Literal["float64", "int64", "uint64", "uint32"] | None = None


class LabviewOptions(ArrayOptions):
    dtype: NumberType = "float64"
    byte_order: ByteOrder = "big"
    layout: Layout = "planar"
    dimensions: Literal[1, 2] = 1
    timestamp: bool = False
    dt: bool = False


class _Arrays:
    """Turns the numbers of a block into scaled rows."""

    def __init__(self, options: ArrayOptions) -> None:
        self.order = _ORDER_MARKS[options.byte_order]
        self.dtype = np.dtype(options.dtype).newbyteorder(options.byte_order)
        self.width = len(options.columns)
        self.is_planar = options.layout == "planar"
        self._kept = [column for column, name in enumerate(options.columns) if name]
        self.channels = tuple(options.columns[column] for column in self._kept)
        self._scale = np.broadcast_to(options.scale, self.width)[self._kept]
        self._offset = np.broadcast_to(options.offset, self.width)[self._kept]
        is_scaled = (self._scale != 1).any() or self._offset.any()
        self._is_as_sent = len(self._kept) == self.width and not is_scaled

    def rows(self, payload: bytes, start: int) -> Floats:
        row_bytes = self.width * self.dtype.itemsize
        rows, spare = divmod(len(payload) - start, row_bytes)
        if spare:
            raise MalformedMessageError(
                f"The block's {len(payload) - start:,} bytes are not a whole number of samples of "
                f"{self.width} {self.dtype.name} columns ({row_bytes} bytes each). Check columns, "
                "dtype and what comes before the numbers."
            )
        check_shape(rows, self.width)
        numbers = np.frombuffer(payload, self.dtype, offset=start)
        shape = (self.width, rows) if self.is_planar else (rows, self.width)
        table = numbers.reshape(shape).T if self.is_planar else numbers.reshape(shape)
        with np.errstate(invalid="ignore", over="ignore"):
            if self._is_as_sent:
                values = table.astype(np.float64, order="C")
            else:
                values = np.multiply(table[:, self._kept], self._scale, dtype=np.float64, order="C")
                values += self._offset
        return without_infinities(values)


def _unpack_header(header: struct.Struct, payload: bytes) -> list[float]:
    if len(payload) < max(header.size, 1):
        raise MalformedMessageError(f"The block is cut short: it has only {len(payload)} bytes.")
    return list(header.unpack_from(payload))


class BinaryDecoder(FormatDecoder):
    """A header to skip, then a timestamp, then the numbers. The first two are optional."""

    table, table_needs = "binary", "columns and dtype"
    has_number_stamps = True

    @classmethod
    def time_unit_problem(cls, config: "FormatConfig") -> str | None:
        if config.binary and not config.binary.time_dtype:
            return "'binary' has no 'time_dtype'"
        return super().time_unit_problem(config)

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        assert config.binary is not None
        self._arrays = _Arrays(config.binary)
        time_code = _TIME_CODES[config.binary.time_dtype]
        self._header = struct.Struct(
            f"{self._arrays.order}{config.binary.header_bytes}x{time_code}"
        )

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        header = _unpack_header(self._header, payload)
        values = self._arrays.rows(payload, self._header.size)
        batch.add_block(header[0] if header else None, None, self._arrays.channels, values)


class LabviewDecoder(FormatDecoder):
    """A flattened array, or a cluster of a timestamp, a dt and an array in that order."""

    table, table_needs = "labview", "columns"

    @classmethod
    def time_unit_problem(cls, config: "FormatConfig") -> str | None:
        if config.labview and not config.labview.timestamp:
            return "'labview' does not have timestamp = true"
        return None if config.time_unit == "labview" else "a LabVIEW timestamp has its own unit"

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        options = config.labview
        assert options is not None
        if options.timestamp and config.time_unit == "auto":
            config = config.model_copy(update={"time_unit": "labview"})
        super().__init__(config, topic, rate_hz)
        self._options = options
        self._arrays = _Arrays(options)
        # A timestamp is one 128-bit number, so its two halves swap with the byte order.
        stamp = ("qQ" if options.byte_order == "big" else "Qq") * options.timestamp
        sizes = "i" * options.dimensions
        self._header = struct.Struct(f"{self._arrays.order}{stamp}{'d' * options.dt}{sizes}")

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        options, arrays = self._options, self._arrays
        header = _unpack_header(self._header, payload)
        sizes = header[-options.dimensions :]
        self._check_sizes(sizes, len(payload) - self._header.size)
        stamp = None
        if options.timestamp:
            seconds, fraction = header[:2] if options.byte_order == "big" else header[1::-1]
            stamp = seconds + fraction / 2**64
        dt_s = header[2 * options.timestamp] if options.dt else None
        batch.add_block(stamp, dt_s, arrays.channels, arrays.rows(payload, self._header.size))

    def _check_sizes(self, sizes: list[float], data_bytes: int) -> None:
        arrays = self._arrays
        shape = " by ".join(map(str, sizes))
        if min(sizes) < 0 or math.prod(sizes) * arrays.dtype.itemsize != data_bytes:
            raise MalformedMessageError(
                f"The array says that it holds {shape} {arrays.dtype.name} numbers, but "
                f"{data_bytes:,} bytes follow. Check dtype, dimensions, timestamp and dt."
            )
        if len(sizes) == 2 and data_bytes and sizes[not arrays.is_planar] != arrays.width:
            raise MalformedMessageError(
                f"The array is {shape}, which does not fit {arrays.width} columns with layout = "
                f'"{self._options.layout}". Check columns and layout.'
            )
