"""Where the broker is, and how to log in. No message here repeats what may be a password."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NoReturn, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from rigwatch.addresses import is_loopback
from rigwatch.errors import InputError
from rigwatch.mqtt.logins import OWN_LOGIN, read_logins
from rigwatch.secret import read_secret
from rigwatch.textfile import unreadable
from rigwatch.validation import StrictModel

DEFAULT_PORT, DEFAULT_TLS_PORT = 1883, 8883
DEFAULT_URL = f"mqtt://127.0.0.1:{DEFAULT_PORT}"
USERNAME_VARIABLE, PASSWORD_VARIABLE = "RIGWATCH_MQTT_USERNAME", "RIGWATCH_MQTT_PASSWORD"
LOOPBACK = "127.0.0.1"
EMBEDDED_FOLDER = "broker"  # in the state folder
KEEPALIVE_S = 2  # how soon a half-open connection is noticed
CONNECT_TIMEOUT_S = 3.0
_PLAIN_SCHEMES, _TLS_SCHEMES = ("mqtt", "tcp"), ("mqtts", "ssl", "tls")
_EMBEDDED_KEYS = {"url", "embedded_port", "embedded_host", "client_id", "cert_file", "key_file"}

Version = Literal["3.1.1", "5"]


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    version: Version = "3.1.1"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    other_nodes: tuple[tuple[str, int], ...] = ()  # of a clustered broker
    is_embedded: bool = False

    @property
    def next_node(self) -> "Broker":
        """The one to try when this one has failed."""
        (host, port), *others = *self.other_nodes, (self.host, self.port)
        return replace(self, host=host, port=port, other_nodes=tuple(others))

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def explain(self, cause: str, is_refusal: bool) -> str:
        """Word a failed attempt to connect, with its likely fix."""
        if is_refusal and "protocol" in cause.lower():
            other = "3.1.1" if self.version == "5" else "5"
            return f'the broker refuses MQTT {self.version}. Set [broker] version = "{other}"'
        if is_refusal and "not supported" in cause.lower():
            return (
                f"the broker refuses ({cause.lower()}). It must offer QoS 1 and retained messages"
            )
        if is_refusal and "identifier" in cause.lower():
            return f"the broker refuses the client's id ({cause.lower()}). Set [broker] client_id"
        if is_refusal:
            who = "without a user name" if self.username is None else f"of '{self.username}'"
            return (
                f"the broker refuses the login {who} ({cause.lower()}). Check [broker] username "
                f"and the password, or {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}"
            )
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            why = cause.rpartition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
            return (
                f"the broker's certificate is not trusted ({why}). Set [broker] ca_file to the CA "
                "that signed it, and use a host name that it is made out to"
            )
        if not cause or "timed out" in cause or "SSL" in cause or "reset" in cause:
            fix = (
                "that this port speaks TLS, and whether it needs [broker] cert_file and key_file"
                if self.tls
                else "the address, and write mqtts:// if this port speaks TLS"
            )
            return (
                f"it does not complete the connection. Check {fix}. 'rigwatch check --connect' "
                "tells whether it lacks retained messages"
            )
        return f"{cause}. Check its address, and that it is running"


def parse_url(url: str) -> tuple[Broker, bool]:
    """Return the address and the user, and whether the URL asks for TLS."""
    problem = ValueError(
        f"the broker's url must be mqtt://HOST:PORT or mqtts://HOST:PORT, such as {DEFAULT_URL}"
    )
    user_part, at, _ = url.rpartition("@")
    if at and ":" in user_part.split("://", 1)[-1]:
        raise ValueError(
            "a password in the broker's url would show in logs and process lists. Put it in "
            f"{PASSWORD_VARIABLE}, or use [broker] password_env or password_file"
        )
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        uses_tls = parts.scheme in _TLS_SCHEMES
        port = parts.port or (DEFAULT_TLS_PORT if uses_tls else DEFAULT_PORT)
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise problem from None
    if not (uses_tls or parts.scheme in _PLAIN_SCHEMES) or not parts.hostname:
        raise problem
    return Broker(parts.hostname, port, username=unquote(parts.username or "") or None), uses_tls


class BrokerConfig(StrictModel):
    url: str | None = None  # default: start the embedded broker
    embedded_port: int = Field(DEFAULT_PORT, ge=0, le=65535)  # 0: any free one
    embedded_host: str = LOOPBACK  # any other needs logins
    client_id: str | None = Field(None, pattern=r"^[A-Za-z0-9_-]{1,64}$")  # its connections' stem
    version: Version = "3.1.1"
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # default: the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None  # default: the key is in cert_file

    @field_validator("version", mode="before")
    @classmethod
    def _allow_a_bare_five(cls, version: object) -> object:
        return "5" if version == 5 else version

    @field_validator("embedded_host")
    @classmethod
    def _is_an_address(cls, host: str) -> str:
        try:
            return str(ipaddress.ip_address(LOOPBACK if host == "localhost" else host))
        except ValueError:
            raise ValueError(
                f"'{host}' is not an IP address. Give one of this computer's, or 0.0.0.0 for all"
            ) from None

    @property
    def needs_logins(self) -> bool:
        return self.url is None and not is_loopback(self.embedded_host)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.url is None:
            if idle := sorted(given - _EMBEDDED_KEYS):
                raise ValueError(f"'{idle[0]}' does nothing for the embedded broker. Add 'url'")
            return self
        _, uses_tls = parse_url(self.url)
        if embedded := sorted(given & {"embedded_port", "embedded_host"}):
            raise ValueError(f"give url for your own broker or {embedded[0]}, not both")
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if not uses_tls and (self.ca_file or self.cert_file):
            raise ValueError("certificates need TLS: start the url with mqtts://")
        return self

    def portable(self, folder: Path) -> dict[str, Any]:
        """The keys that were given, with paths that hold from any folder."""
        return {
            key: (folder / value).resolve().as_posix() if isinstance(value, Path) else value
            for key, value in self.model_dump(exclude_unset=True).items()
        }

    def resolve(self, folder: Path, state: Path = Path("state")) -> Broker:
        """Read the password and the certificates, whose paths start in `folder`."""
        if self.url is None:
            return self._embedded(folder, folder / state / EMBEDDED_FOLDER)
        broker, uses_tls = parse_url(self.url)
        username = self.username or broker.username or os.environ.get(USERNAME_VARIABLE) or None
        if username is None and (self.password_env or self.password_file):
            raise InputError("A password needs a user. Set [broker] username.")
        return replace(
            broker,
            version=self.version,
            username=username,
            password=self._password(folder) if username else None,
            tls=tls_context(folder, self.ca_file, self.cert_file, self.key_file)
            if uses_tls
            else None,
        )

    def _embedded(self, folder: Path, own_folder: Path) -> Broker:
        """As this computer reaches it. On loopback it ignores the login."""
        host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.embedded_host, self.embedded_host)
        password, tls = read_logins(own_folder).get(OWN_LOGIN), None
        if self.cert_file:
            tls_context(folder, None, self.cert_file, self.key_file)  # to refuse a bad pair
            # Its own certificate is trusted, whoever signed it and for whichever name.
            tls = tls_context(folder, self.cert_file)
            tls.check_hostname = False
            tls.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
        username = OWN_LOGIN if password else None
        return Broker(host, self.embedded_port, "3.1.1", username, password, tls, is_embedded=True)

    def _password(self, folder: Path) -> str | None:
        password = read_secret("[broker] password", self.password_env, self.password_file, folder)
        return os.environ.get(PASSWORD_VARIABLE) if password is None else password


def tls_context(
    folder: Path, ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    ca, cert, key = (
        _readable(folder / path) if path else None for path in (ca_file, cert_file, key_file)
    )
    try:
        context = ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{ca} holds no certificate. ca_file takes a PEM file.") from None
    context.sslsocket_class = _TlsSocket
    try:
        if cert:
            context.load_cert_chain(cert, key, password=_refuse_passphrase)
    except ssl.SSLError:
        raise InputError(
            f"{cert} and {key or 'the key in it'} are not a certificate and its private key. "
            "cert_file and key_file take PEM files."
        ) from None
    return context


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho-mqtt would leave it open
            raise


def _readable(path: Path) -> Path:
    try:
        path.open("rb").close()
    except OSError as error:
        raise unreadable(path, error) from None
    return path


def _refuse_passphrase() -> NoReturn:
    """OpenSSL would otherwise ask on the terminal, where a service has nobody to answer."""
    raise InputError(
        "The private key has a passphrase. Save a copy without one, which only rigwatch's user "
        "may read: openssl pkey -in KEY -out COPY"
    )
