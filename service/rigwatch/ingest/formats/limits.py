"""How much a message may hold, and the reasons under which what is left out is counted."""

from rigwatch.ingest.decoder import MalformedMessageError

DEFAULT_MESSAGE_BYTES = 4 * 2**20
MAX_MESSAGE_BYTES = 256 * 2**20  # MQTT's own ceiling
MAX_NESTING = 32
MAX_CHANNELS = 10_000  # in one message
MAX_NAME_LENGTH = 512
MAX_TOPIC_LENGTH = 1024  # much is remembered by topic, and MQTT allows 65,535 bytes
MAX_BLOCK_SAMPLES = 200_000  # rows in one message
MAX_BLOCK_VALUES = 8_000_000  # rows times channels in one message
MAX_RECORDS = 20_000  # lines, tags or stamps in one message: each costs far more than a row

# State kept by one decoder.
MAX_SOURCES = 4096  # topics, series, writers, nodes or devices
MAX_KNOWN_NAMES = 100_000  # aliases and ids

REASONS = (
    "malformed",
    "too_large",
    "too_deep",
    "too_many_channels",
    "too_many_samples",
    "bad_time",
    "not_a_number",
    "unknown_id",
    "name_clash",
    "historical",
    "duplicate",
    "sequence_gap",
    "faster_than_rate",
)


def check_shape(rows: int, channels: int) -> None:
    """Refuse a block that is over the limits, before any memory is set aside for it."""
    if channels > MAX_CHANNELS:
        raise MalformedMessageError(
            f"The message has {channels:,} channels; the limit is {MAX_CHANNELS:,}. "
            "Publish the ones to watch on a topic of their own.",
            "too_many_channels",
        )
    if rows > MAX_BLOCK_SAMPLES or rows * channels > MAX_BLOCK_VALUES:
        raise MalformedMessageError(
            f"The message has {rows:,} samples of {channels:,} channels; the limits are "
            f"{MAX_BLOCK_SAMPLES:,} samples and {MAX_BLOCK_VALUES:,} values. Send shorter blocks.",
            "too_many_samples",
        )


def check_records(count: int) -> None:
    if count > MAX_RECORDS:
        raise MalformedMessageError(
            f"The message has {count:,} lines, tags or timestamps; the limit is {MAX_RECORDS:,}. "
            "Send smaller batches.",
            "too_many_samples",
        )


def check_name(name: str) -> str:
    if len(name) > MAX_NAME_LENGTH:
        raise MalformedMessageError(
            f"The name {name[:40]!r}... is over the limit of {MAX_NAME_LENGTH} characters.",
            "too_large",
        )
    return name


def too_deep() -> MalformedMessageError:
    return MalformedMessageError(
        f"The message is nested more than {MAX_NESTING} levels deep. Flatten it at the sender.",
        "too_deep",
    )
