"""The config's [cluster] table."""

from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, field_validator, model_validator

from rigwatch.mqtt.broker import parse_url
from rigwatch.validation import StrictModel


class ClusterConfig(StrictModel):
    urls: tuple[str, ...] = Field(min_length=1)
    mqtt_urls: tuple[str, ...] = ()  # other nodes of [broker], for when that one is down
    name: str = Field("rigwatch", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$")
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    partitions: int = Field(8, ge=1, le=256)
    replicas: int = Field(3, ge=1, le=5)
    lease_s: float = Field(1.5, ge=1, le=60)
    keep_s: float = Field(4 * 3600.0, ge=60)
    keep_mb: float = Field(8000.0, ge=1)  # of samples; less if the servers have no room for it
    rebuild_s: PositiveFloat | None = None  # default: as far back as each stream's alarms reach

    @field_validator("urls")
    @classmethod
    def _check_urls(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for url in urls:
            if "@" in url:
                raise ValueError(
                    "a login in a url would show in logs. Use username and password_env"
                )
            parts = urlsplit(url)
            if parts.scheme not in ("nats", "tls") or not parts.hostname or parts.port == 0:
                raise ValueError(f"'{url}' must be nats://HOST:PORT or tls://HOST:PORT")
        return urls

    @field_validator("mqtt_urls")
    @classmethod
    def _check_mqtt_urls(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for url in urls:
            parse_url(url)
        return urls

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if bool(self.username) != bool(self.password_env or self.password_file):
            raise ValueError("give username together with password_env or password_file")
        if len({url.partition(":")[0] for url in self.urls}) > 1:
            raise ValueError("the urls must all start with nats://, or all with tls://")
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise ValueError("certificates need TLS: start the urls with tls://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.urls[0].startswith("tls:")
