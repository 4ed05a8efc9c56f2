"""The connection to NATS, and the streams and buckets that a cluster keeps there."""

import asyncio
import json
import logging
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import nats
from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, KeyWrongLastSequenceError, NotFoundError
from nats.js.kv import KeyValue
from nats.js.object_store import ObjectStore

from rigwatch.errors import InputError
from rigwatch.jetstream.settings import ClusterConfig
from rigwatch.jetstream.subjects import filter_of, subjects_of
from rigwatch.mqtt.broker import tls_context
from rigwatch.secret import read_secret

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
# What a request may raise while a node is away or a leader is being elected.
UNAVAILABLE = (nats.errors.Error, TimeoutError, OSError)
_REQUEST_S = 1.0
_CONNECT_S, _START_S = 10.0, 60.0
_KEPT_EVENTS = 1_000_000
_LEAST_KEPT_BYTES = 1_000_000
_DUPLICATE_WINDOW_S = 60.0
_SHARED_KEYS = {"partitions", "replicas", "lease_s"}
# JetStream is off for the account; no room; subjects overlap; replicas without a cluster.
_NEVER_POSSIBLE = (10039, 10047, 10065, 10074)

ResultT = TypeVar("ResultT")


@dataclass(frozen=True)
class Store:
    config: ClusterConfig
    client: Client
    js: JetStreamContext
    state: KeyValue  # each partition's lease and record
    workers: KeyValue  # a key for each worker, which expires with it
    bundles: ObjectStore

    @property
    def samples_stream(self) -> str:
        return f"{self.config.name}-samples"

    @property
    def events_stream(self) -> str:
        return f"{self.config.name}-events"

    def subject(self, *tokens: str) -> str:
        """One of the cluster's own. No MQTT client can reach it: no topic maps to a lone slash."""
        return ".".join((f"rigwatch/{self.config.name}", *tokens))

    async def capture(self, topic_filters: Iterable[str]) -> None:
        """Have JetStream store these topics, besides those that other workers have asked for."""
        filters = list(topic_filters)

        async def configure(max_bytes: int) -> None:
            keep_s, name = self.config.keep_s, self.samples_stream
            try:
                stored = (await self.js.stream_info(name)).config
            except NotFoundError:
                subjects, replicas = subjects_of(filters), self.config.replicas
                await self.js.add_stream(
                    name=name,
                    subjects=subjects,
                    max_age=keep_s,
                    max_bytes=max_bytes,
                    num_replicas=replicas,
                    duplicate_window=min(keep_s, _DUPLICATE_WINDOW_S),
                )
                return
            subjects = subjects_of([*filters, *map(filter_of, stored.subjects or ())])
            wanted = replace(stored, subjects=subjects, max_age=keep_s, max_bytes=max_bytes)
            if wanted != replace(stored, subjects=sorted(stored.subjects or ())):
                await self.js.update_stream(wanted)

        async def attempt() -> None:
            """Old samples make way, since a full store would end leases, stops and logins."""
            max_bytes = wanted_bytes = round(self.config.keep_mb * 1e6)
            while True:
                try:
                    await configure(max_bytes)
                    break
                except APIError as error:
                    if "insufficient" not in describe(error) or max_bytes < _LEAST_KEPT_BYTES:
                        raise
                    max_bytes //= 2
            if max_bytes < wanted_bytes:  # it barely fits, and all else needs room too
                await configure(max_bytes // 2)

        await patiently(attempt)


async def patiently(attempt: Callable[[], Awaitable[ResultT]]) -> ResultT:
    """Outlast an election, or a cluster that is still starting."""
    deadline_s = time.monotonic() + _START_S
    while True:
        try:
            return await attempt()
        except UNAVAILABLE as error:
            is_final = isinstance(error, APIError) and error.err_code in _NEVER_POSSIBLE
            if is_final or time.monotonic() > deadline_s:
                raise InputError(
                    f"JetStream fails: {describe(error)}. Check that it is enabled for this user, "
                    "that most nodes are up, and [cluster] replicas."
                ) from None
        await asyncio.sleep(0.5)


def describe(error: BaseException) -> str:
    text = error.description if isinstance(error, APIError) else str(error)
    return (text or "no answer").removeprefix("nats: ")


@asynccontextmanager
async def opened_store(config: ClusterConfig, folder: Path) -> AsyncIterator[Store]:
    client = await _connect(config, folder)
    try:
        yield await patiently(lambda: _open(config, client))
    finally:
        with suppress(*UNAVAILABLE):
            async with asyncio.timeout(_REQUEST_S):
                await client.close()


async def _connect(config: ClusterConfig, folder: Path) -> Client:
    password = read_secret("[cluster] password", config.password_env, config.password_file, folder)
    files = config.ca_file, config.cert_file, config.key_file
    client, problems = Client(), deque(["no answer"], maxlen=1)
    is_starting, refusals = True, 0
    logging.getLogger("asyncio").addFilter(_is_not_about_tls_eof)

    async def note(error: Exception) -> None:
        nonlocal refusals
        if is_starting and (refusal := _refusal(config, error)):
            refusals += 1
            if refusals >= len(config.urls):  # one node alone may be set up wrongly
                raise InputError(f"Cannot use NATS at {', '.join(config.urls)}: {refusal}.")
        if describe(error) != problems[0]:
            problems.append(describe(error))
            if not is_starting:
                log.error("NATS: %s", problems[0])

    async def note_return() -> None:
        problems.append("no answer")
        log.info("Connected to NATS again")

    try:
        async with asyncio.timeout(_CONNECT_S):
            await client.connect(
                list(config.urls),
                error_cb=note,
                reconnected_cb=note_return,
                user=config.username,
                password=password,
                tls=tls_context(folder, *files) if config.uses_tls else None,
                connect_timeout=1,
                max_reconnect_attempts=-1,
                reconnect_time_wait=1,
                ping_interval=1,
                pending_size=0,  # what was meant for an earlier moment must not be sent later
            )
    except UNAVAILABLE:
        raise InputError(
            f"Cannot use NATS at {', '.join(config.urls)}: {problems[0]}. Check that it is "
            "running, and the urls and the login under [cluster]."
        ) from None
    is_starting = False
    problems.append("no answer")
    return client


def _refusal(config: ClusterConfig, error: Exception) -> str | None:
    """Word a failure that waiting does not mend, with its fix."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Set [cluster] "
            "ca_file to the CA that signed it, and use host names that it is made out to"
        )
    if isinstance(error, nats.errors.SecureConnWantedError):
        return "it does not speak TLS. Turn that on there, or start the urls with nats://"
    if "authorization violation" in str(error).lower():
        who = f"of '{config.username}'" if config.username else "without a user name"
        return f"it refuses the login {who}. Check [cluster] username and the password"
    return None


def _is_not_about_tls_eof(record: logging.LogRecord) -> bool:
    """The way nats-py starts TLS makes asyncio warn, harmlessly, whenever a node hangs up."""
    return "eof_received() has no effect" not in record.getMessage()


async def _open(config: ClusterConfig, client: Client) -> Store:
    """Creating what exists already changes nothing, so every worker does."""
    js, name, replicas = client.jetstream(timeout=_REQUEST_S), config.name, config.replicas
    try:
        state = await js.key_value(f"{name}-state")
    except NotFoundError:
        state = await js.create_key_value(bucket=f"{name}-state", replicas=replicas)
    await _agree_on_layout(config, state)
    workers = await js.create_key_value(
        bucket=f"{name}-workers",
        ttl=config.lease_s,
        replicas=replicas,
        storage=api.StorageType.MEMORY,
    )
    bundles = await js.create_object_store(f"{name}-bundles", replicas=replicas)
    store = Store(config, client, js, state, workers, bundles)
    await js.add_stream(
        name=store.events_stream,
        subjects=[store.subject("events")],
        max_msgs=_KEPT_EVENTS,
        num_replicas=replicas,
    )
    return store


async def _agree_on_layout(config: ClusterConfig, state: KeyValue) -> None:
    layout = {"format_version": FORMAT_VERSION, **config.model_dump(include=_SHARED_KEYS)}
    with suppress(KeyWrongLastSequenceError):
        await state.create("layout", json.dumps(layout).encode())
    stored = json.loads((await state.get("layout")).value or b"{}")
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"A later rigwatch made the cluster '{config.name}'. Upgrade this one.")
    for key, value in layout.items():
        if stored.get(key) != value:
            raise InputError(
                f"The cluster '{config.name}' was made with {key} = {stored.get(key)}, and all its "
                f"workers must agree. Set [cluster] {key} to that."
            )
