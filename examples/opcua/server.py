"""An OPC UA server with two tanks, to try the example against. `python server.py [PORT]`"""

import asyncio
import logging
import sys
import time

import numpy as np
from asyncua import Server, ua

A = np.array([[-0.5, 0], [0.5, -0.5]])
TICK = 0.02  # s
EVERY = (7, 13)  # ticks between the readings of each gauge


async def serve(port):
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:hopsight:tanks")
    gauges = [
        await server.nodes.objects.add_variable(f"ns=2;s={name}", name, 1.0) for name in ("Upper", "Lower")
    ]
    random = np.random.default_rng(0)
    x = np.zeros(2)
    async with server:
        print(f"Serving OPC UA on 127.0.0.1:{port}, for ten minutes", flush=True)
        start = time.monotonic()
        for tick in range(round(600 / TICK)):
            await asyncio.sleep(start + tick * TICK - time.monotonic())
            x += TICK * A @ x + random.normal(0, np.sqrt(1e-3 * TICK), 2)
            for gauge, level, every in zip(gauges, 1 + x, EVERY, strict=True):
                if tick % every == 0:
                    await gauge.write_value(float(random.normal(level, 0.02)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # it would warn of having no certificate
    asyncio.run(serve(int(sys.argv[1]) if sys.argv[1:] else 48400))
