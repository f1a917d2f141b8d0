"""Work on all cores, in forks of this process.

A fork has all that the caller has defined, so a script needs no `__main__` guard and a notebook's classes
work. Only Linux forks safely with BLAS loaded. Elsewhere the work is done in this process.
"""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

import numpy as np

from ..errors import RunFailed

Task = TypeVar("Task")
Result = TypeVar("Result")

_SET_DEATH_SIGNAL = 1  # of Linux's prctl
_IDLE_SECONDS = 0.25


def usable_cores() -> int:
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0))


def in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], workers: int, on_idle: Callable[[], None]
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, in the order of the tasks. A task is drawn only when a worker is free.

    Close the generator to end the workers. `on_idle` is called a few times a second while they work.
    """
    if workers <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    processes: dict[Connection, BaseProcess] = {}
    try:
        for _ in range(workers):
            _start(work, processes)
        yield from _dispatch(enumerate(tasks), processes, on_idle)
    finally:
        for process in processes.values():
            process.kill()
        for connection, process in processes.items():
            process.join()
            connection.close()


def _start(work: Callable[[Any], Any], processes: dict[Connection, BaseProcess]) -> None:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(work, theirs, os.getpid()), daemon=True)
    # Ctrl-C is for the parent alone, and must not come between the fork and the note of it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with warnings.catch_warnings():
            # A notebook's kernel has threads, and a worker uses none of them.
            warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
            process.start()
        processes[ours] = process
    finally:
        theirs.close()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _dispatch(
    tasks: Iterator[tuple[int, Task]], processes: dict[Connection, BaseProcess], on_idle: Callable[[], None]
) -> Iterator[tuple[Task, Any]]:
    busy: dict[Connection, tuple[int, Task]] = {}
    finished: dict[int, tuple[Task, Any]] = {}
    due = 0
    while True:
        free = [connection for connection in processes if connection not in busy]
        for connection, (index, task) in zip(free, tasks, strict=False):
            connection.send(task)
            busy[connection] = index, task
        if not busy:
            return
        ready = wait(list(busy), _IDLE_SECONDS)
        for connection in [connection for connection in busy if connection in ready]:
            index, task = busy.pop(connection)
            finished[index] = task, _receive(connection, processes[connection])
        while due in finished:
            yield finished.pop(due)
            due += 1
        on_idle()


def _receive(connection: Connection, process: BaseProcess) -> Any:
    try:
        result, error = connection.recv()
    except (EOFError, ConnectionError):
        process.join(1)
        raise RunFailed(
            f"A worker process ended with status {process.exitcode}. The machine may have run out of memory, "
            "or compiled code in a method may have crashed."
        ) from None
    if error is not None:
        raise error
    return result


def _serve(work: Callable[[Any], Any], connection: Connection, parent: int) -> None:
    ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, int(signal.SIGKILL))
    if os.getppid() != parent:
        return
    gc.freeze()  # or a collection would copy every page that is shared with the parent
    np.random.seed()  # or a user's method would draw the same numbers in every worker
    while True:
        task = connection.recv()
        answer: tuple[Any, Exception | None]
        try:
            answer = work(task), None
        except Exception as error:
            error.add_note(traceback.format_exc())
            answer = None, error
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError, AttributeError):
                stream.flush()
        connection.send(answer)
