"""Decoders for the payloads that DAQ programs and gateways publish.

See docs/reference/wire-formats.md.
"""

from rigwatch.ingest.formats.config import FormatConfig
from rigwatch.ingest.formats.guess import guess_format
from rigwatch.ingest.formats.limits import (
    DEFAULT_MESSAGE_BYTES,
    MAX_BLOCK_SAMPLES,
    MAX_BLOCK_VALUES,
    MAX_CHANNELS,
    MAX_KNOWN_NAMES,
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    MAX_NESTING,
    MAX_RECORDS,
    MAX_SOURCES,
    REASONS,
)
from rigwatch.ingest.formats.native import encode_native
from rigwatch.ingest.formats.registry import make_decoder

__all__ = [
    "DEFAULT_MESSAGE_BYTES",
    "MAX_BLOCK_SAMPLES",
    "MAX_BLOCK_VALUES",
    "MAX_CHANNELS",
    "MAX_KNOWN_NAMES",
    "MAX_MESSAGE_BYTES",
    "MAX_NAME_LENGTH",
    "MAX_NESTING",
    "MAX_RECORDS",
    "MAX_SOURCES",
    "REASONS",
    "FormatConfig",
    "encode_native",
    "guess_format",
    "make_decoder",
]
