"""COMTRADE fault records (IEEE C37.111), through the comtrade package."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rigwatch.errors import InputError, missing_extra
from rigwatch.recordings.formats.arrays import library_errors
from rigwatch.recordings.formats.lines import first_bytes
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table
from rigwatch.textfile import read_text

_COUNTS = rb"[^\r\n]*[\r\n]+ *\d+ *, *\d+ *A *, *\d+ *D\b"  # of the channels, on the second line
_ONE_FILE = rb"(?:\xef\xbb\xbf)?\s*--- *file type: *CFG"
HEADER = re.compile(_COUNTS + b"|" + _ONE_FILE, re.IGNORECASE)
_MOST_CONFIG_BYTES = 4_000_000


def partner_of(path: Path) -> Path | None:
    """The .cfg of a record's .dat file, or the .dat of its .cfg."""
    wanted = {".dat": ".cfg", ".cfg": ".dat"}.get(path.suffix.lower())
    spellings = (wanted, wanted.upper()) if wanted else ()
    other = next((p for p in map(path.with_suffix, spellings) if p.is_file()), None)
    if other is None:
        return None
    return other if HEADER.match(first_bytes(other if wanted == ".cfg" else path)[0]) else None


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    try:
        from comtrade import Comtrade
    except ImportError:
        raise missing_extra(f"Reading {path}, a COMTRADE record,", "comtrade") from None

    record = Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    partner = partner_of(path)
    if partner is None and path.suffix.lower() != ".cff":
        raise InputError(
            f"{path} describes a COMTRADE record, whose samples are in a .dat file of the same "
            "name. Put that beside it. A record in one file must end in .cff."
        )
    with library_errors(path, "a COMTRADE record"):
        if partner is None:
            record.load(str(path))
        else:
            config, data = sorted((path, partner), key=lambda one: one.suffix.lower())
            text, samples = read_text(config, _MOST_CONFIG_BYTES), data.read_bytes()
            # Text may end in this byte, but in a binary file it may be part of the last sample.
            is_text = re.search(r"(?im)^\s*ascii\s*$", text)
            record.read(text, samples.rstrip(b"\x1a") if is_text else samples)
    times = np.asarray(record.time)
    rows = 1 + int(times.argmax()) if len(times) else 0  # the library fills up with zeros
    if rows < len(times):
        notes.append(f"The record is cut short: it has {rows:,} of its {len(times):,} rows.")
    if len({rate_hz for rate_hz, _ in record.cfg.sample_rates}) > 1:
        notes.append("The record changes its rate. Take one part of it with --from and --until.")
    notes.append(f"The time counts from the record's start, {record.start_timestamp}.")
    headings = [(one.name, one.uu) for one in record.cfg.analog_channels]
    headings += [(one.name, "") for one in record.cfg.status_channels]
    columns = (
        Column(name.strip() or f"ch{number}", unit.strip(), np.asarray(values[:rows], np.float64))
        for number, ((name, unit), values) in enumerate(
            zip(headings, [*record.analog, *record.status], strict=True), 1
        )
    )
    yield Table(str(path), (Column("time", "s", times[:rows], clock="run"), *columns))
