"""The decoder of each format. A new one is a module with a FormatDecoder, and a row here."""

from typing import TYPE_CHECKING

from rigwatch.ingest.formats.base import FormatDecoder
from rigwatch.ingest.formats.binary import BinaryDecoder, LabviewDecoder
from rigwatch.ingest.formats.databus import DatabusDecoder
from rigwatch.ingest.formats.gateways import KepwareDecoder, NeuronDecoder
from rigwatch.ingest.formats.influx import LineProtocolDecoder, TelegrafDecoder
from rigwatch.ingest.formats.native import NativeDecoder
from rigwatch.ingest.formats.opcua import OpcUaDecoder
from rigwatch.ingest.formats.paths import JsonPathDecoder, PathDecoder
from rigwatch.ingest.formats.sparkplug import SparkplugDecoder
from rigwatch.ingest.formats.text import CsvDecoder, ValueDecoder

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

# Where several recognise a message, the first is tried first.
DECODERS: dict[str, type[FormatDecoder]] = {
    "json": NativeDecoder,
    "json-paths": JsonPathDecoder,
    "msgpack": PathDecoder,
    "telegraf": TelegrafDecoder,
    "line-protocol": LineProtocolDecoder,
    "databus": DatabusDecoder,
    "opcua": OpcUaDecoder,
    "kepware": KepwareDecoder,
    "neuron": NeuronDecoder,
    "csv": CsvDecoder,
    "value": ValueDecoder,
    "binary": BinaryDecoder,
    "labview": LabviewDecoder,
    "sparkplug": SparkplugDecoder,
}


def make_decoder(config: "FormatConfig", topic: str, rate_hz: float | None) -> FormatDecoder:
    """Return a decoder for one subscription.

    `topic` is the subscribed filter. `rate_hz`, the nominal rate, spaces the samples of blocks that
    carry no step, and those whose stamps are too coarse or absent. Raises InputError if the filter
    does not suit the format.
    """
    return DECODERS[config.format](config, topic, rate_hz)
