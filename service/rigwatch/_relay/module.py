"""One coil of a Modbus TCP I/O module, and the input of a start button, through pymodbus."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from rigwatch.errors import missing_extra


class ModuleError(Exception):
    """The module has not done as it was asked. The text says how."""


@dataclass(frozen=True)
class Wiring:
    host: str
    port: int
    unit: int
    coil: int
    read_back: int  # where the coil's state is read, which some modules keep elsewhere
    start_input: int | None


class Module:
    def __init__(self, wiring: Wiring, timeout_s: float) -> None:
        try:
            from pymodbus.client import AsyncModbusTcpClient
        except ImportError:
            raise missing_extra("The relay", "modbus") from None

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the relay words each failure
        self.wiring = wiring
        self._timeout_s = timeout_s
        # No retries, since a repeated "on" could arrive after the permit has ended.
        self._client = AsyncModbusTcpClient(
            wiring.host, port=wiring.port, timeout=timeout_s, retries=0, reconnect_delay=0
        )

    def close(self) -> None:
        self._client.close()

    async def write(self, is_on: bool) -> None:
        coil = self.wiring.coil
        await self._ask(f"write coil {coil}", self._client.write_coil, coil, is_on)

    async def is_on(self) -> bool:
        coil = self.wiring.read_back
        return bool((await self._ask(f"read coil {coil}", self._client.read_coils, coil)).bits[0])

    async def is_pressed(self) -> bool:
        if (number := self.wiring.start_input) is None:
            return False
        answer = await self._ask(f"read input {number}", self._client.read_discrete_inputs, number)
        return bool(answer.bits[0])

    async def _ask(self, what: str, request: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        from pymodbus import ModbusException

        place = f"The I/O module at {self.wiring.host}:{self.wiring.port}"
        try:
            if not (self._client.connected or await self._client.connect()):
                raise ModuleError(f"{place} cannot be reached. Check its address and its cable")
            answer = await request(*arguments, device_id=self.wiring.unit)
        except (ModbusException, OSError):
            self._client.close()  # or a late answer would be taken for the next
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError from None
            raise ModuleError(
                f"{place} did not answer within {self._timeout_s:g} s. Check its cable, and --unit"
            ) from None
        if answer.isError():
            raise ModuleError(
                f"{place} refuses to {what} (Modbus exception {answer.exception_code}). Addresses "
                "count from 0. Some modules also need a reset after their watchdog has run out"
            )
        return answer
