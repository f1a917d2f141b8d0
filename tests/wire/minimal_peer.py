"""A node written from docs/protocol.md with only pyzmq and msgpack, for `relay-kalman` in lockstep.

It relays as a node must. As its own estimate it reports its reading in every state.
"""

import os
import struct
from collections import defaultdict

import msgpack
import zmq


def distances(start, senders):
    """The hops from every agent to `start`, and the neighbour that each comes by."""
    found, ring = {start: (0, None)}, [start]
    while ring:
        ring, before = [], sorted(ring, key=lambda name: found[name][1] or "")
        for name in before:
            for sender in sorted(set(senders(name)) - found.keys()):
                found[sender] = found[name][0] + 1, found[name][1] or sender
                ring.append(sender)
    return found


def as_matrix(written):
    numbers = [float(word) for word in written["data"].split()]
    return {"shape": written["shape"], "data": struct.pack(f"<{len(numbers)}d", *numbers)}


class Peer:
    def __init__(self, config, secret):
        self.wire, self.name, self.life = config["wire"], config["wire"]["name"], os.urandom(4).hex()
        card = config["agent"]["card"]
        self.card = card | {"C": as_matrix(card["C"]), "R": as_matrix(card["R"])}
        self.neighbours = sorted({*card["hears"], *card["tells"]})
        self.mail, self.round = defaultdict(list), 0
        self.context = zmq.Context()
        self.inbox = self.context.socket(zmq.PULL)
        self.inbox.curve_secretkey, self.inbox.curve_server, self.inbox.rcvtimeo = secret, True, 30_000
        self.inbox.bind(f"tcp://{self.wire['listen']}")
        self.out = {}
        for name, peer in self.wire["peers"].items():
            out = self.out[name] = self.context.socket(zmq.PUSH)
            out.curve_serverkey, out.curve_publickey = peer["key"].encode(), self.wire["key"].encode()
            out.curve_secretkey = secret
            out.connect(f"tcp://{peer['address']}")

    def send(self, to, kind, body):
        self.out[to].send(msgpack.packb([1, self.wire["run"], kind, self.name, body]))

    def take(self, sender, *kinds):
        while not (kind := next((kind for kind in kinds if self.mail[sender, kind]), None)):
            _, _, came, origin, body = msgpack.unpackb(self.inbox.recv())
            self.mail[origin, came].append(body)
        return self.mail[sender, kind].pop(0)

    def exchange(self, said):
        for name in self.neighbours:
            self.send(name, "setup", {"round": self.round, "said": said(name)})
        self.round += 1
        return {name: self.take(name, "setup")["said"] for name in self.neighbours}

    def set_up(self):
        """Returns what each neighbour wants."""
        cards, new, reach = {self.name: self.card}, [self.card], None
        while reach is None or self.round < reach:
            heard = [
                card
                for said in self.exchange(lambda _, new=new: {"cards": new}).values()
                for card in said["cards"]
            ]
            new = list({card["name"]: card for card in heard if card["name"] not in cards}.values())
            cards |= {card["name"]: card for card in new}
            if all(name in cards for card in cards.values() for name in card["hears"] + card["tells"]):
                ways = (
                    lambda name, cards=cards: cards[name]["hears"],
                    lambda name, cards=cards: cards[name]["hears"] + cards[name]["tells"],
                )
                reach = max(
                    hops for way in ways for name in cards for hops, _ in distances(name, way).values()
                )
        routes, wanted = (
            distances(self.name, lambda name, cards=cards: cards[name]["hears"]),
            defaultdict(list),
        )
        for _ in range(reach):
            asked = sorted({source for sources in wanted.values() for source in sources})
            heard = self.exchange(
                lambda name, asked=asked: {"wants": [s for s in asked if routes[s][1] == name]}
            )
            wanted |= {name: said["wants"] for name, said in heard.items() if said["wants"] is not None}
        return wanted

    def run(self):
        self.send("plant", "hello", {"life": self.life})
        self.take("plant", "begin")
        wanted, step = self.set_up(), 0
        for name in ("collect", "plant"):
            self.send(name, "ready", {"pid": os.getpid()})
        outputs, states = self.card["C"]["shape"]
        while "data" in (ticks := self.take("plant", "ticks", "end")):
            width = len(ticks["data"]) // ticks["count"]
            for row in range(ticks["count"]):
                y = ticks["data"][row * width :][: 8 * outputs]
                fresh = [[self.name, step, y, []]]
                for name in self.neighbours * (step > 0):
                    fresh += self.take(name, "step")[1][2]
                for name in self.neighbours:
                    readings = [reading for reading in fresh if reading[0] in wanted[name]]
                    self.send(name, "step", [step, [step, step - 1, readings, b"", None]])
                unknown = struct.pack("<d", float("nan")) * (states + outputs)
                self.send(
                    "collect", "rows", {"life": self.life, "step": step, "data": y[:8] * states + unknown}
                )
                step += 1
        self.send("collect", "done", {"life": self.life, "status": "completed", "step": step})
        self.take("collect", "bye")
