"""The embedded broker: nats-server with its MQTT listener, kept in working order."""

import asyncio
import errno
import logging
import shutil
import socket
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

import aiomqtt

from rigwatch.errors import InputError
from rigwatch.mqtt._refusals import RefusedClients
from rigwatch.mqtt.broker import CONNECT_TIMEOUT_S, LOOPBACK, Broker, BrokerConfig
from rigwatch.mqtt.client import new_client, raise_if_cancelled
from rigwatch.mqtt.logins import DAQ_LOGIN, OWN_LOGIN, ensured_logins, password_path
from rigwatch.mqtt.nats_server import STORE, NatsServer, is_listening, server_config
from rigwatch.mqtt.nats_server import nats_server_path as nats_server_path

log = logging.getLogger(__name__)

PROBE_TOPIC = "_rigwatch-probe"
_LOOK_EVERY_S, _PROBE_EVERY_S = 0.5, 2.0
_FAILURES_BEFORE_RESTART = 2  # in a row, so that a pause of our own is not blamed on it
_ROOM_BYTES = 2**16


def _claim_port(host: str, own_host: str, port: int) -> int:
    taken = InputError(
        f"Port {port} is taken, so the embedded broker cannot start. If that is your broker, "
        f"use it with --broker mqtt://{LOOPBACK}:{port} ([broker] url in a config). Otherwise set "
        "[broker] embedded_port."
    )
    # Windows lets a second server bind one address of a port that another holds for all.
    if port and is_listening(own_host, port):
        raise taken
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host, port), family=family) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise taken from None
        raise InputError(
            f"The embedded broker cannot listen on {host}, port {port}: {error.strerror}. Give an "
            "address of this computer, or 0.0.0.0, and a port above 1023."
        ) from None


class _Keeper:
    def __init__(
        self, server: NatsServer, broker: Broker, folder: Path, refused: RefusedClients
    ) -> None:
        self._server, self._broker, self._folder, self._refused = server, broker, folder, refused

    async def start(self) -> None:
        try:
            await self._server.start()
        except InputError:
            # A power cut may have damaged the store. The latch files bring every stop back.
            self._server.kill()
            if not (self._folder / STORE).exists() or not self._has_room():
                raise
            log.error("The embedded broker did not start; setting its store aside")
            shutil.rmtree(self._folder / "damaged", ignore_errors=True)
            (self._folder / STORE).rename(self._folder / "damaged")
            await self._server.start()

    async def run(self) -> None:
        while True:
            tasks = [asyncio.create_task(job()) for job in (self._until_dead, self._until_stuck)]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            log.error("The embedded broker %s; starting it again", done.pop().result())
            try:
                await self.start()
            except (InputError, OSError) as error:
                log.error("%s", error)

    async def _until_dead(self) -> str:
        await asyncio.sleep(_LOOK_EVERY_S)
        while self._server.is_running:
            await asyncio.to_thread(self._refused.read, self._server.log_path)
            await asyncio.sleep(_LOOK_EVERY_S)
        return "died"

    async def _until_stuck(self) -> str:
        """It serves QoS 1 from files, and stays broken after a failed write."""
        failures = 0
        while True:
            try:
                async with new_client(self._broker, "rigwatch-probe", keepalive_s=10) as client:
                    await client.subscribe(PROBE_TOPIC, qos=1)
                    while True:
                        await client.publish(PROBE_TOPIC, b"", qos=1)
                        async with asyncio.timeout(CONNECT_TIMEOUT_S):
                            await anext(client.messages)
                        failures = 0
                        await asyncio.sleep(_PROBE_EVERY_S)
            except (aiomqtt.MqttError, TimeoutError):
                failures += 1
            raise_if_cancelled()
            # On a full disk it still passes QoS 0 on, and a new one would let nobody in.
            if failures >= _FAILURES_BEFORE_RESTART and await asyncio.to_thread(self._has_room):
                return "has stopped delivering"
            await asyncio.sleep(_LOOK_EVERY_S)

    def _has_room(self) -> bool:
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.write(bytes(_ROOM_BYTES))
        except OSError:
            return False
        return True


@asynccontextmanager
async def embedded_broker(
    folder: Path,
    port: int,
    keys: BrokerConfig | None = None,
    config_folder: Path = Path(),
    own_subjects: Sequence[str] = (),
    refused: RefusedClients | None = None,
) -> AsyncIterator[Broker]:
    """Run a broker that keeps its retained messages in `folder`. Port 0 takes any free one.

    Off loopback, only rigwatch's login may write `own_subjects`.
    """
    keys = keys or BrokerConfig()
    broker = keys.resolve(config_folder, folder.absolute().parent)  # noqa: ASYNC240
    broker = replace(broker, port=_claim_port(keys.embedded_host, broker.host, port))
    folder.mkdir(0o700, parents=True, exist_ok=True)  # noqa: ASYNC240 - nothing is watched yet
    logins = ensured_logins(folder) if keys.needs_logins else None
    if logins:
        broker = replace(broker, username=OWN_LOGIN, password=logins[OWN_LOGIN])
        log.info(
            "The embedded broker listens on %s, port %d. A DAQ logs in as 'daq' with the password "
            "in %s, and a controller that only listens as 'controller'",
            *(keys.embedded_host, broker.port, password_path(folder, DAQ_LOGIN)),
        )
    else:
        log.info("The embedded broker listens at %s", broker.url)
    tls_files = None
    if cert := keys.cert_file:
        base = config_folder.absolute()  # noqa: ASYNC240
        tls_files = base / cert, base / (keys.key_file or cert)
    config = server_config(keys.embedded_host, broker.port, logins, own_subjects, tls_files)
    server = NatsServer(folder, config, (broker.host, broker.port))
    keeper = _Keeper(server, broker, folder, refused or RefusedClients())
    try:
        await keeper.start()
        keeping = asyncio.create_task(keeper.run())
        try:
            yield broker
        finally:
            keeping.cancel()
            await asyncio.wait([keeping])
    finally:
        server.stop()
