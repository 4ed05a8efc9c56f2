"""Where a receiver is, and one POST to it. No message here shows more of a URL than its host."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path
from typing import TYPE_CHECKING, Self
from urllib.request import getproxies, proxy_bypass

from rigwatch.addresses import is_loopback
from rigwatch.errors import InputError
from rigwatch.mqtt.broker import tls_context
from rigwatch.notify.settings import ReceiverConfig, split_url
from rigwatch.secret import read_secret

if TYPE_CHECKING:
    from aiohttp import ClientSession


@dataclass(frozen=True, slots=True)
class Failure:
    problem: str
    may_pass: bool = True  # so the same request is worth sending again
    retry_after_s: float = 0.0


@dataclass(frozen=True)
class Endpoint:
    host: str
    timeout_s: float
    url: str = field(repr=False)
    token: str | None = field(repr=False)
    proxy: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def resolve(cls, config: ReceiverConfig, folder: Path, api_path: str = "") -> Self:
        """Read the secrets and the CA, whose paths start in `folder`."""
        try:
            url = config.url or _secret("url", config.url_env, config.url_file, folder) or ""
            parts = split_url(url)
            token = _secret("token", config.token_env, config.token_file, folder)
            if token and not (token.isascii() and token.isprintable()):
                raise ValueError("the token must be one line of ASCII")
            if token and parts.username is not None:
                raise ValueError("give a token or a user in the URL, not both")
            if config.ca_file and parts.scheme != "https":
                raise ValueError("ca_file needs a URL that starts with https://")
            tls = tls_context(folder, config.ca_file) if parts.scheme == "https" else None
        except (ValueError, InputError) as error:
            raise InputError(f"Receiver '{config.name}': {str(error).removesuffix('.')}.") from None
        if api_path:
            parts = parts._replace(path=parts.path.rstrip("/").removesuffix(api_path) + api_path)
        host = parts.hostname or ""
        is_direct = is_loopback(host) or proxy_bypass(host)
        proxy = None if is_direct else getproxies().get(parts.scheme)
        return cls(
            parts.netloc.rpartition("@")[2], config.timeout_s, parts.geturl(), token, proxy, tls
        )

    async def post(
        self, session: "ClientSession", body: bytes, on_date: Callable[[float], None] | None = None
    ) -> Failure | None:
        """`on_date` is told the epoch time by the receiver's clock."""
        import aiohttp

        headers = {"Content-Type": "application/json"}
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        # aiohttp's own messages may hold the whole URL, so none of them is passed on.
        try:
            async with session.post(
                self.url,
                data=body,
                headers=headers,
                proxy=self.proxy,
                ssl=self.tls or True,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=self.timeout_s),
            ) as response:
                if on_date and (date := parsedate_tz(response.headers.get("Date", ""))):
                    on_date(mktime_tz(date))
                return self._judge(response.status, response.headers.get("Retry-After", ""))
        except TimeoutError:
            return Failure(f"{self.host} gave no answer in {self.timeout_s:g} s")
        except aiohttp.ClientConnectorCertificateError:
            return Failure(f"the certificate of {self.host} is not trusted. Check ca_file")
        except aiohttp.ClientConnectorError:
            way = " through the proxy" if self.proxy else ""
            return Failure(f"{self.host} cannot be reached{way}. Check that it is running")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return Failure(f"the request to {self.host} failed ({type(error).__name__})")

    def _judge(self, status: int, retry_after: str) -> Failure | None:
        if 200 <= status < 300:
            return None
        answer = f"{self.host} answered {status}"
        if status >= 500 or status in (408, 429):
            return Failure(answer, True, float(retry_after) if retry_after.isdecimal() else 0.0)
        if status < 400:
            return Failure(f"{answer}, a redirect. Give the final URL", may_pass=False)
        suspect = "the token" if status in (401, 403) else "the URL, and what body it takes"
        return Failure(f"{answer}. Check {suspect}", may_pass=False)


def _secret(key: str, variable: str | None, file: Path | None, folder: Path) -> str | None:
    secret = read_secret(key, variable, file, folder)
    if secret is not None and not secret.strip():
        raise ValueError(
            f"the {'file' if file else 'variable'} that {key}_{'file' if file else 'env'} names is "
            "empty"
        )
    return secret and secret.strip()
