"""An unattended loop under a random fault every 20 s, which must heal each time and must not grow.

    make soak

It needs root, for network namespaces. Only a process that lives long can show a leak, so a2 is never
killed, and nor are the plant server and the collector in the second half. They suffer the other faults.
"""

import argparse
import contextlib
import io
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil
from deployed_loop import HOSTS, DeployedLoop
from lab import Lab

FAULT_EVERY_SECONDS = 20
HEALING_SECONDS = 5
WARM_UP_SECONDS = 100  # of a life, after which it must not grow
MOST_MEMORY_GROWTH = 2 * 2**20
MOST_FILE_GROWTH = 2
ROTATION = {"collector.rotate_steps": 300, "collector.keep": 4}
DEADLY = ("kill", "terminate", "power off")


class Usage(NamedTuple):
    age: float
    memory: int
    files: int


class Soak:
    def __init__(self, loop, seed):
        self.healing = []
        self.disk = []
        self.usage = defaultdict(list)  # by name and process id
        self._loop = loop
        self._draw = random.Random(seed)

    def strike(self, spared):
        """One fault, its repair, and the time from then until the rig is steered."""
        draw = self._draw
        fault = draw.choice([*DEADLY, "unplug", "freeze"])
        names = [name for name in HOSTS if fault not in DEADLY or name not in spared]
        victims = draw.sample(names, min(draw.choice([1, 1, 2, 3, 5]), len(names)))
        seconds = draw.uniform(0.5, 12 if fault in ("unplug", "freeze") else 8)
        self._break(fault, victims)
        time.sleep(seconds)
        self.healing.append(self._loop.seconds_until_steered(self._mend(fault, victims)))
        return f"{fault} {', '.join(victims)} for {seconds:.1f} s: steered after {self.healing[-1]:.1f} s"

    def measure(self):
        for name, started in self._loop.processes.items():
            process = psutil.Process(started.process.pid)
            usage = Usage(time.time() - process.create_time(), process.memory_info().rss, process.num_fds())
            self.usage[name, process.pid].append(usage)
        size = 0
        for path in self._loop.out.rglob("*"):
            with contextlib.suppress(FileNotFoundError):  # it was rotated away
                size += path.stat().st_size
        self.disk.append(size)

    def judge(self):
        """Prints the figures, and returns what is wrong."""
        wrong = []
        slowest = max(self.healing)
        print(
            f"{len(self.healing)} faults: steered after {median(self.healing):.1f} s in the median, "
            f"and {slowest:.1f} s at most"
        )
        if slowest > HEALING_SECONDS:
            wrong.append("healing took too long")
        for (name, _), usages in self.usage.items():
            warm = [usage for usage in usages if usage.age > WARM_UP_SECONDS]
            if len(warm) < 5:
                continue
            first, last = warm[0], warm[-1]
            print(
                f"{name} from {first.age:.0f} to {last.age:.0f} s of its life: "
                f"{first.memory / 2**20:.1f} to {last.memory / 2**20:.1f} MiB, "
                f"{first.files} to {last.files} open files"
            )
            if last.memory - first.memory > MOST_MEMORY_GROWTH or last.files - first.files > MOST_FILE_GROWTH:
                wrong.append(f"{name} has grown")
        third = len(self.disk) // 3
        middle, end = max(self.disk[third : 2 * third + 1]), max(self.disk[2 * third :])
        print(
            f"disk: at most {middle / 1000:.0f} kB in the second third, and {end / 1000:.0f} kB in the last"
        )
        if end > 1.25 * middle:
            wrong.append("the folders have grown")
        return wrong

    def _break(self, fault, victims):
        loop = self._loop
        if fault == "power off":
            loop.power_off(*victims)
        elif fault in DEADLY:
            loop.kill(*victims, how=signal.SIGKILL if fault == "kill" else signal.SIGTERM)
        for name in victims:
            if fault == "unplug":
                loop.lab.unplug(HOSTS[name])
            elif fault == "freeze":
                loop.processes[name].process.send_signal(signal.SIGSTOP)

    def _mend(self, fault, victims):
        """Returns the time from which all can be reached again."""
        loop = self._loop
        if fault in DEADLY:
            return (loop.power_on if fault == "power off" else loop.start)(*victims)
        for name in victims:
            if fault == "unplug":
                loop.lab.plug(HOSTS[name])
            else:
                loop.processes[name].process.send_signal(signal.SIGCONT)
        return time.monotonic()


def soak(lab, minutes, seed, logs):
    faults = round(60 * minutes / FAULT_EVERY_SECONDS)
    with contextlib.ExitStack() as stack:
        loop = DeployedLoop(lab, ROTATION)
        stack.callback(_close, loop, logs)
        loop.start_rig(seconds=60 * minutes + 300)
        loop.seconds_until_steered(loop.start(*HOSTS))
        test = Soak(loop, seed)
        started = time.monotonic()
        for index in range(faults):
            spared = {"a2"} if index < faults / 2 else {"a2", "plant", "collect"}
            print(f"{time.monotonic() - started:4.0f} s  {test.strike(spared)}", flush=True)
            time.sleep(max(started + (index + 1) * FAULT_EVERY_SECONDS - time.monotonic(), 0))
            for name, process in loop.processes.items():
                assert process.process.poll() is None, f"{name} has ended with {process.process.returncode}"
            test.measure()
            for run in loop.runs()[-2:]:
                assert loop.shift(run) in (0, None), f"the rows of {run.folder} are not at their steps"
        return test.judge()


def _close(loop, logs):
    with contextlib.redirect_stdout(logs):
        loop.__exit__()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--logs", type=argparse.FileType("w"), default=io.StringIO(), help="For the processes' logs."
    )
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder))
        try:
            lab.build()
            wrong = soak(lab, given.minutes, given.seed, given.logs)
        finally:
            lab.close()
    sys.exit(f"Failed: {'; '.join(wrong)}." if wrong else None)


if __name__ == "__main__":
    main()
