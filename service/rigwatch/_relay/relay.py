"""Holds the coil on while the guard allows it, and proves the module's own watchdog."""

import asyncio
import logging
import math
import time
from contextlib import suppress

from rigwatch._relay.guard import Guard
from rigwatch._relay.module import Module, ModuleError
from rigwatch.dispatch.latch import StopTopic
from rigwatch.ingest.feed import Message
from rigwatch.safety.stop import Stop

log = logging.getLogger(__name__)

_WRITES_A_TIMEOUT = 5
_PROOF_TIMEOUTS = 2  # how long the module is given to open the contact by itself


class Relay:
    def __init__(
        self, module: Module, stream: str, stop: StopTopic, timeout_s: float, how_to_start: str
    ) -> None:
        """`stream` is the prefix and the stream's name, as in rigwatch/rig."""
        self.filters = [(topic, 0) for topic in (stop.topic, f"{stream}/mode", f"{stream}/permit")]
        self._module, self._stop_topic, self._timeout_s = module, stop, timeout_s
        self._how_to_start = how_to_start
        self._guard = Guard(timeout_s)
        self._permit: bytes | None = None
        self._stop: Stop | None = None
        self._mode = b""
        self._fault: str | None = "The I/O module has not answered yet"
        # A start button counts as stuck until it has been seen to be up.
        self._is_held = self._has_button = module.wiring.start_input is not None
        self._is_written_on = False
        self._is_proven: bool | None = None  # whether the module opens the contact by itself
        self._must_prove = False
        self._scanned_s, self._deaf_until_s = time.monotonic(), -math.inf
        self._said = ""
        self._news = asyncio.Event()

    def receive(self, message: Message) -> None:
        if message.topic == self._stop_topic.topic:
            self._stop = self._stop_topic.decode(message.payload, retained=message.retained)
            is_test = self._stop is not None and self._stop.detector == "test-stop"
            self._must_prove |= is_test and self._guard.may_run and self._is_proven is None
        elif message.topic.endswith("/mode"):
            if b'"armed"' not in message.payload and message.payload != self._mode:
                log.warning(
                    "The stream is not armed, so rigwatch will not stop the rig on a fault. Only a "
                    "test stop or a lost permit opens the contact"
                )
            self._mode = message.payload
        elif not message.retained:
            self._permit = message.payload
        self._scan()

    def start(self) -> None:
        """One press of a start button that is not wired to the module."""
        self._scan(is_pressed=True)
        self._scan()
        if not self._guard.may_run:
            cause = self._obstacle() or (
                "The start button is held down, or this program was held up just now. Try again"
            )
            log.warning("The start is refused. %s", cause)

    async def run(self) -> None:
        try:
            while True:
                self._news.clear()
                try:
                    await self._serve_module()
                    self._fault = None
                except ModuleError as error:
                    self._fault, self._is_written_on = str(error), False
                    self._is_held = self._has_button
                self._scan()
                if self._state() != self._said:
                    self._said = self._state()
                    log.log(logging.ERROR if self._fault else logging.INFO, "%s", self._said)
                left_s = self._guard.permit_ends_s - time.monotonic()
                beat_s = self._timeout_s / _WRITES_A_TIMEOUT
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(beat_s, left_s) if left_s > 0 else beat_s):
                        await self._news.wait()
        finally:
            with suppress(ModuleError):
                await self._module.write(False)
            self._module.close()

    def _scan(self, *, is_pressed: bool = False) -> None:
        now_s, could_run = time.monotonic(), self._guard.may_run
        # After a pause of our own, old permits and an old key press would all come at once.
        if now_s - self._scanned_s > self._timeout_s:
            self._deaf_until_s = now_s + self._timeout_s
        self._scanned_s = now_s
        is_barred = self._stop or self._fault or self._is_proven is False
        is_barred = is_barred or now_s < self._deaf_until_s
        self._guard.scan(now_s, self._permit, bool(is_barred), is_pressed or self._is_held)
        if self._guard.may_run != could_run:
            self._news.set()

    async def _serve_module(self) -> None:
        if self._must_prove:
            await self._prove()
        self._scan()
        # To write "on" again would restart a rig that the module's watchdog or a power cut stopped.
        if self._guard.may_run and self._is_written_on and not await self._module.is_on():
            raise ModuleError(
                "The I/O module has switched the coil off by itself. If that happens at every "
                "start, it reports the coil at another address: give that with --read-back"
            )
        self._scan()
        if self._must_prove:
            return
        self._is_written_on = self._guard.may_run
        await self._module.write(self._is_written_on)
        self._is_held = await self._module.is_pressed()

    async def _prove(self) -> None:
        """Fall silent with the coil on, as a relay that has died would."""
        self._must_prove, wait_s = False, _PROOF_TIMEOUTS * self._timeout_s
        if not self._is_written_on:
            return
        log.info("Test stop: the relay falls silent, and the I/O module must open the contact")
        await asyncio.sleep(wait_s)
        self._is_proven = not await self._module.is_on()
        if self._is_proven:
            log.info("PASSED: the I/O module opened the contact by itself within %g s", wait_s)

    def _state(self) -> str:
        if not self._guard.may_run:
            ready = f"The coil is off, but rigwatch permits the rig to run. {self._how_to_start}"
            return self._obstacle() or ready
        if self._is_proven:
            return "The coil is ON, and the rig may run"
        # A stop with a payload of the user's own does not say whether it is a test.
        how = "by ending this program with 'kill -9', which must open the contact"
        how = "with 'rigwatch test-stop'" if self._stop_topic.stop_payload is None else how
        return f"The coil is ON, and the rig may run. Prove the module's watchdog {how}"

    def _obstacle(self) -> str | None:
        if self._is_proven is False:
            return (
                "FAILED: the I/O module kept the contact closed when the relay fell silent, so the "
                f"rig would run on if the relay died. Set the module's watchdog to "
                f"{self._timeout_s:g} s, with this coil off as its safe state. Then run the relay "
                "and the test again"
            )
        if self._fault:
            return f"The rig may not run. {self._fault}"
        if self._stop:
            return f"The coil is off: rigwatch has stopped the rig ({self._stop.detector})"
        if not self._guard.has_permit:
            return (
                "The coil is off, since rigwatch sends no permit to run. 'rigwatch alarms' says why"
            )
        return None
