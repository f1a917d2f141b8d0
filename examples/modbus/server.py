"""A Modbus controller with a heater, to try the example against. `python server.py [PORT]`"""

import asyncio
import math
import random
import sys
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


class Heater:
    """It is brought up to the present whenever a register is read or written."""

    def __init__(self):
        self.temperature = 20.0
        self.time = time.monotonic()
        self.random = random.Random(0)

    async def on_access(self, function, first, address, count, registers, written):
        decay = math.exp(-0.5 * (time.monotonic() - self.time))
        self.time = time.monotonic()
        settles_at = 20 + 0.4 * registers[1] / 100
        draught = self.random.gauss(0, math.sqrt(0.05 * (1 - decay**2)))
        self.temperature = settles_at + decay * (self.temperature - settles_at) + draught
        registers[0] = round(100 * self.random.gauss(self.temperature, 0.2))


async def serve(port):
    registers = SimData(0, count=2, values=0, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(0, registers, action=Heater().on_access), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    print(f"Serving Modbus on 127.0.0.1:{port}, for ten minutes", flush=True)
    await asyncio.sleep(600)


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]) if sys.argv[1:] else 5020))
