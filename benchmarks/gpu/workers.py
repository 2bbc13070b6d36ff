"""Processes that do one piece of work each, so that a crash or a hang loses only that piece.

JAX reads its environment when it is imported, so this module must not import it.
"""

import multiprocessing
import os
import time
import traceback


class Failed(Exception):
    """The work raised, or its process died."""


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Worker:
    """A process that starts at the first call, and keeps its state from call to call."""

    def __init__(self, environment):
        self._environment, self._process = environment, None

    def call(self, function, *args, until):
        """`function(*args)` there. At the `time.monotonic` of `until` it is killed."""
        if time.monotonic() >= until:
            self.close()
            raise TimeoutError("No time was left to start it.")
        if self._process is None:
            self._start()
        try:
            self._pipe.send((function, args))
            if answered := self._pipe.poll(max(until - time.monotonic(), 0)):
                succeeded, result = self._pipe.recv()
        except (EOFError, OSError):
            raise Failed(f"Its process died, with the status {self.close()}.") from None
        if not answered:
            self.close()
            raise TimeoutError("It was stopped at its time limit.")
        if not succeeded:
            raise Failed(result)
        return result

    def close(self):
        if (process := self._process) is not None:
            self._process = None
            self._pipe.close()
            process.join(0.5)  # An idle one now ends by itself, and releases its semaphores.
            process.kill()
            process.join(2)  # One that is stuck in a driver may outlast the signal.
            return process.exitcode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, self._environment), daemon=True
        )
        self._process.start()
        theirs.close()


def _serve(pipe, environment):
    os.environ.update(environment)
    while True:
        try:
            function, args = pipe.recv()
        except EOFError:  # The command has gone.
            return
        try:
            pipe.send((True, function(*args)))
        except Exception:
            pipe.send((False, traceback.format_exc(limit=-3)))
