"""Counts what a stream leaves out, and says so sparingly."""

import logging
from collections import Counter

from rigwatch.ingest.formats import REASONS

log = logging.getLogger(__name__)

FEED_REASONS = ("retained", "late", "wild_time", "over_rate", "overload", "refused_asset")
ADVICE = {
    "faster_than_rate": "They come faster than the stream's rate: set rate_hz to the real one",
    "name_clash": (
        "Two senders use the same channel name: narrow the topic, tell the names apart "
        "(series.name, or qualify_names for opcua and sparkplug), "
        'or set wildcard = "assets"'
    ),
    "wild_time": (
        "All sources of a stream need the same clock: synchronise them, or give each "
        'time_unit = "arrival"'
    ),
    "late": "If a source is often this late, raise max_wait_s",
    "over_rate": "Send blocks of samples, or raise max_messages_per_s",
    "overload": "Send blocks of samples, or fewer of them",
}
_WRONG_CONFIG = ("faster_than_rate", "name_clash")


class Tally:
    def __init__(self, stream: str) -> None:
        self.dropped: Counter[str] = Counter(dict.fromkeys((*REASONS, *FEED_REASONS), 0))
        self.examples: dict[str, str] = {}  # the first of each reason
        self.unknown_assets: dict[str, None] = {}  # the first few that a fleet's models lack
        self._stream = stream

    def count(self, reason: str, count: int, what: str = "samples") -> None:
        before = self.dropped[reason]
        self.examples.setdefault(reason, what)
        self.dropped[reason] += count
        # The 1st, 10th, 100th and so on, so that a flood of bad messages is no flood of log lines.
        if not before or len(str(before)) < len(str(before + count)):
            log.log(
                logging.ERROR if reason in _WRONG_CONFIG else logging.WARNING,
                "%s: skipped %s (%s, %d so far)%s",
                self._stream,
                what,
                reason,
                before + count,
                f". {ADVICE[reason]}" if reason in ADVICE else "",
            )
