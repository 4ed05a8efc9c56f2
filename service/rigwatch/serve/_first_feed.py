"""A site that was made with no recordings finds its format, rate and channels in its messages."""

from collections.abc import Mapping, Sequence
from typing import Any

from rigwatch.config import StreamConfig
from rigwatch.errors import InputError
from rigwatch.ingest._run_names import RunNames
from rigwatch.ingest.feed import Message
from rigwatch.ingest.survey import Overheard, survey
from rigwatch.pipeline.settings import HealthSettings
from rigwatch.recordings.names import fold
from rigwatch.validation import validated

LISTEN_S = 2.0  # longer measures a slow or jittery rate better, and delays the first permit
# Nothing is known yet of how long a channel may stand still, or of its range.
_NO_CHECKS = HealthSettings(flatline="off", clipping="off", dropout="off", outside_range="off")
_STAND_IN = {"rate_hz": 1.0, "channels": ["(not heard yet)"]}


def with_found_keys(stream: StreamConfig, found: Mapping[str, Any]) -> StreamConfig:
    """The config's own keys stand. With none found, it is a stream that only waits."""
    own = stream.model_dump(exclude_unset=True)
    keys = {"health": _NO_CHECKS, **(found or _STAND_IN), **own}
    return validated(StreamConfig, keys, f"The feed on '{stream.topic}'")


def is_ripe(overheard: Overheard, now_s: float) -> bool:
    first = next((message for message in overheard.messages if not message.retained), None)
    return overheard.is_full or (first is not None and now_s - first.steady_s >= LISTEN_S)


def found_keys(stream: StreamConfig, messages: Sequence[Message]) -> dict[str, Any] | None:
    """Return None if it takes more messages to tell. It is slow, and belongs in a thread."""
    findings = survey(messages)
    streams = [finding for finding in findings if finding.channels]
    if len(streams) != 1 or streams[0].assets:
        problem = next((f.problem for f in findings if f.problem), "they come from several senders")
        raise InputError(
            f"The messages on '{stream.topic}' cannot be read as one rig's samples: {problem}. "
            "'rigwatch sniff' shows what they hold. Give the stream its format, rate_hz and "
            "channels in the config."
        )
    if not (streams[0].rate_hz or stream.rate_hz):
        return None
    keys = {key: value for key, value in streams[0].keys.items() if key != "topic"}
    naming = RunNames(stream.runs.name_field, ()).fields
    keys["channels"] = [stream.rename.get(n, n) for n in keys["channels"] if fold(n) not in naming]
    return keys if keys["channels"] else None
