"""Three rooms and their thermometers, for ten minutes. `python sensors.py [PORT]`

It starts mosquitto on that port of this machine, unless a broker is there already.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import paho.mqtt.client as mqtt

A = np.array([[-1, 0.5, 0], [0.5, -1.5, 0.5], [0, 0.5, -1]])
TICK = 0.02  # s
RATES = np.array([4, 2, 3])  # readings a second, on average
BUNCH = 2.0  # s between the cellar's transmissions


def is_served(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start_broker(port: int, stack: ExitStack) -> None:
    program = shutil.which("mosquitto", path=f"{os.environ.get('PATH')}:/usr/sbin:/usr/local/sbin")
    if program is None:
        sys.exit(f"No broker is on port {port}. Install mosquitto, or give the port of one on this machine.")
    broker = stack.enter_context(subprocess.Popen([program, "-p", str(port)], stderr=subprocess.DEVNULL))
    stack.callback(broker.terminate)
    while not is_served(port):
        if broker.poll() is not None:
            sys.exit(f"mosquitto could not start on port {port}. Give another.")
        time.sleep(0.05)


def publish(client: mqtt.Client) -> None:
    random = np.random.default_rng(0)
    x = np.zeros(3)
    gathered = []
    start = time.time()
    for tick in range(round(600 / TICK)):
        now = start + tick * TICK
        time.sleep(max(now - time.time(), 0))
        x += TICK * A @ x + random.normal(0, np.sqrt(0.2 * TICK), 3)
        hall, office, cellar = (20 + x + random.normal(0, 0.3, 3)).round(3).tolist()
        reads = random.random(3) < RATES * TICK
        client.publish("truth", json.dumps({"x": x.tolist(), "ts": now}))
        if reads[0]:
            client.publish("hall/temperature", hall)
        if reads[1]:
            client.publish("zigbee/office", json.dumps({"temperature": office, "battery": 97, "ts": now}))
        if reads[2]:
            gathered.append({"data": {"celsius": cellar}, "ts": now})
        while gathered and tick % round(BUNCH / TICK) == 0:
            client.publish("lora/cellar", json.dumps(gathered.pop(0)))


def main() -> None:
    port = int(sys.argv[1]) if sys.argv[1:] else 18830
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if not is_served(port):
            start_broker(port, stack)
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port)
        client.loop_start()
        print(f"Publishing to 127.0.0.1:{port}", flush=True)
        publish(client)


if __name__ == "__main__":
    main()
