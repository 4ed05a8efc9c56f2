"""Gives each asset under a wildcard topic a stream of its own, as it appears."""

import hashlib
import re
from collections.abc import Callable

from rigwatch.errors import suggest
from rigwatch.ingest.feed import Feed, Message
from rigwatch.ingest.formats.memory import remembered
from rigwatch.ingest.message_queue import LARGE_MESSAGE_BYTES, MessageQueue
from rigwatch.ingest.tally import Tally
from rigwatch.mqtt.topics import matches
from rigwatch.serve.stream_plan import StreamPlan

_LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")

# (plan, label) -> the inbox of a new stream, or None if another stream has that name
OpenStream = Callable[[StreamPlan, str | None], MessageQueue | None]


def is_label(text: str) -> bool:
    return bool(_LABEL.fullmatch(text))


def label_of(asset: str) -> str:
    """An asset's name as it goes in topics and file names. The hash keeps odd ones apart."""
    if is_label(asset):
        return asset
    letters = re.sub(r"[^A-Za-z0-9]+", "_", asset).strip("_")[:48] or "asset"
    return f"{letters}-{hashlib.sha256(asset.encode()).hexdigest()[:8]}"


class Assets:
    """An asset gets its stream with its first live samples: a status text opens none."""

    def __init__(self, plan: StreamPlan, open_stream: OpenStream) -> None:
        self.plan = plan
        self.tally = Tally(plan.name)  # of the messages that belong to no stream
        self.inboxes: dict[str, MessageQueue] = {}  # by label
        self._open_stream = open_stream
        self._heard: dict[str, MessageQueue] = {}  # by asset
        self._candidates: dict[str, Feed] = {}
        self._shared: dict[tuple[int, str], list[Message]] = {}  # the last of each topic

    def open(self, label: str) -> MessageQueue | None:
        """Return an asset's inbox, opening its stream if need be, whatever the cap."""
        if label not in self.inboxes and (inbox := self._open_stream(self.plan, label)):
            self.inboxes[label] = inbox
        return self.inboxes.get(label)

    @property
    def is_full(self) -> bool:
        return len(self.inboxes) >= self.plan.config.max_assets

    def receive(self, asset: str, source: int, message: Message) -> None:
        if inbox := self._heard.get(asset):
            inbox.put(source, message)
        elif refusal := self._refusal(asset):
            self.tally.count("refused_asset", 1, f"a message on {message.topic!r}: {refusal}")
        else:
            self._try(asset, source, message)

    def share(self, source: int, message: Message) -> None:
        """Pass on a message that is no one asset's, such as metadata or the weather."""
        remembered(self._shared, (source, message.topic), list)[:] = [message]
        for inbox in self._heard.values():
            if _wants(inbox.feed, source, message):
                inbox.put(source, message)
        for feed in self._candidates.values():
            self._teach(feed, source, message)

    def _refusal(self, asset: str) -> str | None:
        config = self.plan.config
        if config.assets and asset not in config.assets:
            # Only worded when it may be logged, since a flood of these must stay cheap.
            is_first = not self.tally.dropped["refused_asset"]
            return (
                f"it is not listed in 'assets'. {suggest(asset, config.assets) if is_first else ''}"
            )
        if self.is_full and label_of(asset) not in self.inboxes:
            return f"there are {config.max_assets} assets already. Raise max_assets"
        return None

    def _try(self, asset: str, source: int, message: Message) -> None:
        label = label_of(asset)
        feed = self._candidates.pop(asset, None) or self._new_feed(asset, label)
        is_large = len(message.payload) > LARGE_MESSAGE_BYTES
        if not is_large:
            feed.receive(source, message)
        # A reply, such as a request for a Sparkplug birth, needs a stream to send it.
        if not (is_large or feed.has_live_data or feed.replies):
            if len(self._candidates) >= self.plan.config.max_assets:
                del self._candidates[next(iter(self._candidates))]
            self._candidates[asset] = feed
            return
        inbox = self.open(label)
        if inbox is None or inbox in self._heard.values():
            problem = "another stream has the name that it would get"
            self.tally.count("refused_asset", 1, f"a message on {message.topic!r}: {problem}")
            return
        feed.tally = inbox.feed.tally
        self._heard[asset] = inbox
        inbox.replace_feed(feed)
        if is_large:
            inbox.put(source, message)

    def _new_feed(self, asset: str, label: str) -> Feed:
        feed = self.plan.new_feed(f"{self.plan.name}-{label}", asset)
        feed.tally = self.tally
        for (source, _), (message,) in self._shared.items():
            self._teach(feed, source, message)
        return feed

    @staticmethod
    def _teach(feed: Feed, source: int, message: Message) -> None:
        """Give a feed that has no stream yet the names and the context, but nothing as live."""
        if _wants(feed, source, message):
            is_context = feed.sources[source].context is not None
            feed.receive(source, message if is_context else message._replace(retained=True))


def _wants(feed: Feed, source: int, message: Message) -> bool:
    return any(matches(wanted, message.topic) for wanted in feed.sources[source].filters)
