"""The items of [[webhooks]] and [[alertmanagers]].

docs/reference/notifications.md describes each key.
"""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal, Self, get_args
from urllib.parse import SplitResult, urlsplit

from pydantic import Field, PositiveFloat, field_validator, model_validator

from rigwatch.alarms.alarm import PRIORITIES, Priority
from rigwatch.alarms.event import Kind
from rigwatch.errors import suggest
from rigwatch.validation import StrictModel


def split_url(url: str) -> SplitResult:
    """Parse a receiver's URL. The error never repeats it, since its path may be a secret."""
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and parts.port != 0
        is_usable &= bool((parts.hostname or "").encode("idna"))
    except ValueError:
        is_usable = False
    if not is_usable or not url.isprintable() or " " in url:
        raise ValueError("the URL must be http://HOST/... or https://HOST/..., with no spaces")
    return parts


class ReceiverConfig(StrictModel):
    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")
    url: str | None = Field(None, repr=False)
    url_env: str | None = None
    url_file: Path | None = None
    token_env: str | None = None
    token_file: Path | None = None
    ca_file: Path | None = None  # default: the system's authorities
    timeout_s: float = Field(5.0, gt=0, le=60)
    min_priority: Priority = "low"
    streams: tuple[str, ...] = Field(("*",), min_length=1)  # names, or patterns such as "wt-*"

    def wants(self, stream: str, priority: Priority | None) -> bool:
        """`priority` is None for what is not about an alarm, such as a disarming."""
        if priority and PRIORITIES.index(priority) > PRIORITIES.index(self.min_priority):
            return False
        return any(fnmatchcase(stream, pattern) for pattern in self.streams)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(bool(source) for source in (self.url, self.url_env, self.url_file)) != 1:
            raise ValueError("give one of url, url_env and url_file")
        if self.token_env and self.token_file:
            raise ValueError("give token_env or token_file, not both")
        if self.url and split_url(self.url).password is not None:
            raise ValueError("a URL with a password is a secret. Move it to url_env or url_file")
        return self


class WebhookConfig(ReceiverConfig):
    events: tuple[Kind, ...] = Field(
        ("raised", "cleared", "stopped", "would-stop", "reset"), min_length=1
    )
    # Mattermost has a `priority` of its own, and refuses a body where that is a string.
    body: Literal["event", "text", "teams"] = "event"
    retry_for_s: PositiveFloat = 3600.0

    @field_validator("events", mode="before")
    @classmethod
    def _name_the_nearest_kind(cls, events: object) -> object:
        for kind in events if isinstance(events, list) else ():
            if kind not in get_args(Kind):
                raise ValueError(
                    f"'{kind}' is not a kind of event. {suggest(str(kind), get_args(Kind))}"
                )
        return events


class AlertmanagerConfig(ReceiverConfig):
    name: str = Field("alertmanager", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")
    resend_s: float = Field(30.0, ge=1, le=3600)
    # Alertmanager tells nobody of an alert that ends within its group_wait, 30 s by default.
    hold_s: float = Field(60.0, ge=0, le=86_400)
