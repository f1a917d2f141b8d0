"""A rig that keeps its own time, as a program: a motor with lag, whose position is to be held.

It sends x1 and x2 to the plant server, and x3 to a node's own port, and holds the last input that it got.
Each step is a line of JSON in its log.
"""

import argparse
import json
import random
import select
import socket
import struct
import time
from contextlib import suppress

A = [[1.0, 0.1, 0.0], [0.0, 0.9, 0.1], [0.0, 0.0, 0.8]]
B = [0.0, 0.0, 0.2]
DISTURBANCE = 0.01
NOISE = 0.01
SAFE = 0.0


def address(text):
    host, port = text.split(":")
    return host, int(port)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--plant", type=address)
    parser.add_argument("--node", type=address)
    parser.add_argument("--period", type=float)
    parser.add_argument("--first", type=int, help="The counter's first value.")
    parser.add_argument("--seconds", type=float, help="It ends by itself after so long.")
    parser.add_argument("--no-counter", action="store_true")
    given = parser.parse_args()
    link = socket.socket(type=socket.SOCK_DGRAM)
    link.setblocking(False)
    draw = random.Random(given.first)
    x = [1.0, 0.0, 0.0]
    u = SAFE
    started = time.monotonic()
    for index in range(round(given.seconds / given.period)):
        step = given.first + index
        y = [value + draw.gauss(0, NOISE) for value in x]
        counter = [] if given.no_counter else [step]
        for values, receiver in ((counter + y[:2], given.plant), (counter + y[2:], given.node)):
            with suppress(OSError):
                link.sendto(struct.pack(f"<{len(values)}d", *values), receiver)
        reply = None
        while (left := started + (index + 1) * given.period - time.monotonic()) > 0:
            if select.select([link], [], [], left)[0]:
                with suppress(OSError):
                    (reply,) = struct.unpack("<d", link.recv(64))
        u = u if reply is None else reply
        print(
            json.dumps({"step": step, "time": time.monotonic(), "x": x, "y": y, "reply": reply}), flush=True
        )
        x = [
            sum(a * value for a, value in zip(row, x, strict=True)) + b * u + draw.gauss(0, DISTURBANCE)
            for row, b in zip(A, B, strict=True)
        ]


if __name__ == "__main__":
    main()
