"""The floor's ring and payloads under HELICS, with one time grant per step."""

from __future__ import annotations

import multiprocessing
import time
from contextlib import ExitStack
from multiprocessing.connection import Connection

from .command import LONGEST_SECONDS
from .floor import Neighbours

_WARM_UP = 20
_NETWORK = "--local_interface=tcp://127.0.0.1 --loglevel=error"


def steps_per_second(neighbours: Neighbours, steps: int) -> float:
    context, agents = multiprocessing.get_context("fork"), range(len(neighbours))
    results, answer = context.Pipe(duplex=False)
    processes = [context.Process(target=_broker, args=(len(agents) + 1,))]
    for index, others in enumerate(neighbours):
        hears = [f"y{index}", *(f"a{other}" for other in others)]
        arguments = f"a{index}", {f"a{index}": 176}, hears, steps, None
        processes.append(context.Process(target=_federate, args=arguments))
    plant = "plant", {f"y{index}": 32 for index in agents}, [f"a{index}" for index in agents], steps, answer
    processes.append(context.Process(target=_federate, args=plant))
    with ExitStack() as stack:
        for process in processes:
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        if not results.poll(LONGEST_SECONDS):
            raise SystemExit("HELICS did not finish. Check that its ports, from 23404, are free.")
        return float(results.recv())


def _broker(federates: int) -> None:
    import helics

    broker = helics.helicsCreateBroker("zmq", "", f"--federates={federates} {_NETWORK}")
    helics.helicsBrokerWaitForDisconnect(broker, 1000 * LONGEST_SECONDS)


def _federate(
    name: str, tells: dict[str, int], hears: list[str], steps: int, answer: Connection | None
) -> None:
    import helics

    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {_NETWORK}")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    federate, raw = helics.helicsCreateValueFederate(name, info), helics.HELICS_DATA_TYPE_RAW
    outputs = [
        (helics.helicsFederateRegisterGlobalPublication(federate, key, raw), bytes(size))
        for key, size in tells.items()
    ]
    inputs = [helics.helicsFederateRegisterSubscription(federate, key) for key in hears]
    helics.helicsFederateEnterExecutingMode(federate)
    start = 0.0
    for step in range(steps + _WARM_UP):
        if step == _WARM_UP:
            start = time.perf_counter()
        for output, data in outputs:
            helics.helicsPublicationPublishBytes(output, data)
        helics.helicsFederateRequestTime(federate, step + 1.0)
        for value in inputs:
            helics.helicsInputGetBytes(value)
    if answer is not None:
        answer.send(steps / (time.perf_counter() - start))
    helics.helicsFederateDisconnect(federate)
