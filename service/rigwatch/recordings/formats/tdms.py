"""National Instruments TDMS, through npTDMS."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rigwatch.recordings.formats.arrays import Series, library_errors, series_blocks
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table
from rigwatch.samples import EARLIEST_EPOCH_S


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    with path.open("rb") as stream, library_errors(path, "TDMS"):
        yield from series_blocks(path, channels_in(stream, notes), options, notes)


def channels_in(stream: BinaryIO, notes: list[str]) -> list[Series]:
    """Given a stream, npTDMS ignores the .tdms_index file, which is stale after a crash."""
    from nptdms import TdmsFile

    with _warnings_as(notes):
        file = TdmsFile.open(stream)
    return [_series(channel) for group in file.groups() for channel in group.channels()]


def _series(channel: Any) -> Series:
    properties = channel.properties
    step_s = float(properties.get("wf_increment", 0))
    start_s = float(properties.get("wf_start_offset", 0))
    if isinstance(start := properties.get("wf_start_time"), np.datetime64):
        epoch_s = float((start - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        if epoch_s > EARLIEST_EPOCH_S:  # a relative waveform starts in 1904
            start_s += epoch_s
    return Series(
        group=channel.group_name,
        name=channel.name,
        unit=str(properties.get("unit_string") or properties.get("NI_UnitDescription") or ""),
        length=len(channel),
        read=_Cursor(channel).read,
        step_s=step_s if 0 < step_s < math.inf else None,
        start_s=start_s,
    )


class _Cursor:
    """Reads a channel from start to end. Slices would read a long chunk again for each block."""

    def __init__(self, channel: Any) -> None:
        self._channel, self._chunks, self._row = channel, channel.data_chunks(), 0
        self._held: NDArray[Any] = np.empty(0)

    def read(self, rows: slice) -> NDArray[Any]:
        if rows.start != self._row:
            return np.asarray(self._channel[rows])
        wanted, self._row = rows.stop - rows.start, rows.stop
        parts, count = [self._held] if len(self._held) else [], len(self._held)
        while count < wanted and (chunk := next(self._chunks, None)) is not None:
            parts.append(np.asarray(chunk[:]))
            count += len(parts[-1])
        values = np.concatenate(parts) if len(parts) > 1 else parts[0] if parts else self._held
        self._held = values[wanted:]
        return values[:wanted]


@contextmanager
def _warnings_as(notes: list[str]) -> Iterator[None]:
    """npTDMS prints what it finds wrong with a file; the user gets that as notes instead."""

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            notes.append(f"The file may be cut short: {record.getMessage()}.")
        return False

    loggers = [logging.getLogger(f"nptdms.{module}") for module in ("reader", "tdms_segment")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
