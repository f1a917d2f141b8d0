"""Writes log.csv beside this file: 15 minutes of an invented oven, as a data logger would record them."""

import csv
import random
from datetime import datetime, timedelta
from pathlib import Path

ROOM = 21.0  # °C
START = datetime(2024, 3, 5, 9, 30)
SECONDS = 900
OPEN_CIRCUIT = -127  # what the logger writes when a thermocouple loses contact

# The variances that `hopsight fit` is to find.
AIR_NOISE = 0.04
LOAD_NOISE = 0.002
WALL_SENSOR_NOISE = 0.25
PROBE_NOISE = 0.01


def main() -> None:
    draw = random.Random(3)
    air = load = 0.0  # above the room
    with Path(__file__).with_name("log.csv").open("w", newline="", encoding="utf-8") as file:
        log = csv.writer(file, lineterminator="\n")
        log.writerow(["Timestamp", "CH1 (C)", "CH2 (C)", "OUT (%)", "Vbat"])
        for second in range(SECONDS):
            power = 80 if second % 300 < 180 else 10
            wall = round(ROOM + air + draw.gauss(0, WALL_SENSOR_NOISE**0.5), 2)
            probe = round(ROOM + load + draw.gauss(0, PROBE_NOISE**0.5), 2)
            if draw.random() < 0.03:
                probe = OPEN_CIRCUIT
            log.writerow(
                [START + timedelta(seconds=second), wall, probe, power, f"{3.9 - second / 9000:.2f}"]
            )
            next_air = 0.96 * air + 0.02 * load + 0.03 * power + draw.gauss(0, AIR_NOISE**0.5)
            load = 0.01 * air + 0.99 * load + draw.gauss(0, LOAD_NOISE**0.5)
            air = next_air


if __name__ == "__main__":
    main()
