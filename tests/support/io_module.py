"""A Modbus I/O module with a watchdog: python -m tests.support.io_module PORT WATCHDOG_S.

Coil 0 is the contact. Coils and inputs share their addresses, so coil 8 presses input 8.
"""

import asyncio
import sys
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

CONTACT, BUTTON = 0, 8
WRITE_COIL = 5


async def serve(port, watchdog_s):
    written_s = 0.0

    async def watch(function, _start, _address, _count, registers, values):
        nonlocal written_s
        if time.monotonic() - written_s > watchdog_s:
            registers[0] &= ~1
        if function == WRITE_COIL and values is not None:
            written_s = time.monotonic()

    bits = SimData(0, values=[False] * 16, datatype=DataType.BITS)
    device = SimDevice(1, [bits], use_bit_addressing=True, action=watch)
    await ModbusTcpServer(device, address=("127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), float(sys.argv[2])))
