"""Sources that send their samples: UDP, TCP and standard input."""

import asyncio
import ipaddress
import logging
import os
import socket
import stat
import threading
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rigwatch._bridge.messages import CsvLines, Frames, WrongColumnsError
from rigwatch._bridge.outlet import Outlet
from rigwatch.addresses import is_loopback
from rigwatch.errors import InputError
from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.mqtt.broker import CONNECT_TIMEOUT_S
from rigwatch.mqtt.client import retry_delays_s

log = logging.getLogger(__name__)

_CHUNK_BYTES = 2**16
_MOST_STRANGERS_NAMED = 10
# A pulled cable closes no socket. With these, the system finds that out within about 5 s.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


@dataclass
class Intake:
    """Where the bytes of any such source go."""

    outlet: Outlet
    frame: str
    lines: CsvLines | None  # None passes every message on as it is

    def message(self, payload: bytes, is_old: bool) -> None:
        try:
            converted = self.lines.converted(payload) if self.lines else payload
        except WrongColumnsError as error:
            self.outlet.dropped[str(error)] += 1
        except MalformedMessageError:
            self.outlet.dropped["they were not CSV"] += 1
        else:
            if converted:
                self.outlet.send(converted, is_old=is_old)

    def chunk(self, frames: Frames, data: bytes) -> None:
        is_old = self.outlet.is_catching_up(has_more=len(data) >= _CHUNK_BYTES)
        for payload in frames.cut(data):
            self.message(payload, is_old)


class Senders:
    """Those whose data is taken: the ones named with --allow, or else this computer."""

    def __init__(self, host: str, allowed: Collection[str], outlet: Outlet) -> None:
        if not allowed and not is_loopback(host):
            raise InputError(
                f"On {host}, any computer of the network could send false readings. Name the DAQ "
                "with --allow ADDRESS."
            )
        self._networks = [network for name in allowed for network in _networks_of(name)]
        self._outlet, self._strangers = outlet, set[str]()
        self._known: set[str] = set()

    def admits(self, host: str) -> bool:
        if host in self._known:
            return True
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if any(address in network for network in self._networks) or not self._networks:
            self._known.add(host)
            return True
        self._outlet.dropped["their sender is not named in --allow"] += 1
        if host not in self._strangers and len(self._strangers) < _MOST_STRANGERS_NAMED:
            self._strangers.add(host)
            log.warning("%s sends to the bridge. If it is your DAQ, add --allow %s", host, host)
        return False


def _networks_of(name: str) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    with suppress(ValueError):
        return [ipaddress.ip_network(name, strict=False)]
    try:
        return [ipaddress.ip_network(found[4][0]) for found in socket.getaddrinfo(name, None)]
    except (OSError, ValueError):
        raise InputError(
            f"--allow: '{name}' is neither an IP address nor the name of a known computer."
        ) from None


def _cannot_listen(host: str, port: int, error: OSError) -> InputError:
    return InputError(
        f"Cannot listen on {host}, port {port}: {error.strerror}. Give an address of this "
        "computer, not the DAQ's, and a port that no other program has."
    )


async def from_udp(host: str, port: int, senders: Senders, intake: Intake) -> None:
    class Receiver(asyncio.DatagramProtocol):
        def datagram_received(self, data: bytes, sender: Any) -> None:
            if data and senders.admits(sender[0]):
                intake.message(data, intake.outlet.is_catching_up())

    try:
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(Receiver, local_addr=(host, port))
    except OSError as error:
        raise _cannot_listen(host, port, error) from None
    log.info("Listening for UDP datagrams on %s, port %d", host, port)
    try:
        await asyncio.Event().wait()
    finally:
        transport.close()


async def from_tcp_server(host: str, port: int, intake: Intake) -> None:
    delays_s, said = retry_delays_s(), ""
    while True:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(host, port)
        except OSError as error:
            problem = (
                f"{error.strerror or 'it does not answer'}. If it connects to us, add --listen"
            )
        else:
            log.info("Connected to the DAQ at %s, port %d", host, port)
            problem, said = await _read_connection(reader, writer, intake), ""
        if said != (said := problem):
            log.error("No data from %s, port %d: %s. Trying again", host, port, problem)
        await asyncio.sleep(next(delays_s))


async def from_tcp_client(host: str, port: int, senders: Senders, intake: Intake) -> None:
    current: list[asyncio.StreamWriter] = []

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        sender = (writer.get_extra_info("peername") or ("0.0.0.0",))[0]
        if not senders.admits(sender):
            writer.close()
            return
        # A DAQ that has restarted connects again before its old connection is known to be dead.
        while current:
            current.pop().close()
        current.append(writer)
        log.info("The DAQ at %s has connected", sender)
        with suppress(asyncio.CancelledError):
            log.warning(
                "No data from %s: %s", sender, await _read_connection(reader, writer, intake)
            )

    try:
        server = await asyncio.start_server(serve, host, port)
    except OSError as error:
        raise _cannot_listen(host, port, error) from None
    log.info("Listening for a TCP connection on %s, port %d", host, port)
    try:
        await asyncio.Event().wait()
    finally:
        server.close()


async def _read_connection(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, intake: Intake
) -> str:
    """Return how it ended. A message that it left unfinished is not passed on."""
    frames, own = Frames(intake.frame), writer.get_extra_info("socket")
    try:
        own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                own.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        while data := await reader.read(_CHUNK_BYTES):
            intake.chunk(frames, data)
            await asyncio.sleep(0)  # so that a fast sender does not starve the broker's link
    except (OSError, MalformedMessageError) as error:
        return str(error)
    finally:
        writer.close()
    return "it has closed the connection"


async def from_standard_input(intake: Intake) -> None:
    """Until it ends. A thread reads, since Windows cannot wait for a pipe in an event loop."""
    if stat.S_ISREG(os.fstat(0).st_mode):
        raise InputError("Standard input is a file, and so not live. Use 'rigwatch publish FILE'.")
    loop, frames = asyncio.get_running_loop(), Frames(intake.frame)
    chunks: asyncio.Queue[bytes] = asyncio.Queue(1)

    def read() -> None:
        data = b"-"
        with suppress(RuntimeError, asyncio.CancelledError):  # the bridge has ended
            while data:
                try:
                    data = os.read(0, _CHUNK_BYTES)
                except OSError:
                    data = b""
                asyncio.run_coroutine_threadsafe(chunks.put(data), loop).result()

    threading.Thread(target=read, daemon=True).start()
    while data := await chunks.get():
        try:
            intake.chunk(frames, data)
        except MalformedMessageError as error:
            raise InputError(f"On standard input, {error}.") from None
