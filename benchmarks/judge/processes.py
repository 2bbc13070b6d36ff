"""Each case runs in a process of its own, so that it is a first call and can be stopped."""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import jax

import fbsde_jax as fj

from .cases import Case
from .verdicts import CHECKED, JUDGE, TRIALS, Begin, Outcome, Verdict, examine, examine_gradient

# The server imports the library once, and starts no JAX backend, so it is safe to fork.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__])


def examine_apart(
    seed: int, limit: float, tune: Callable = fj.tune, trials: tuple[str, ...] = TRIALS
) -> list[Verdict]:
    """The verdicts on one case. The library has `limit` seconds for each piece of work."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_work, args=(seed, tune, trials, sender), daemon=True)
    process.start()
    sender.close()
    verdicts, pending, start = [], [], 0.0
    try:
        while receiver.poll(limit if pending else None):
            message = receiver.recv()
            if message is None:
                return verdicts
            if isinstance(message, Begin):
                pending, start = list(message.trials), time.perf_counter()
            else:
                pending.remove(message.trial)
                verdicts.append(message)
                if message.trial == trials[-1]:
                    return verdicts
        outcome, detail = Outcome.SLOW, "stopped"
    except EOFError:
        outcome, detail, pending = Outcome.BROKEN, "The process died.", pending or [JUDGE]
    finally:
        process.kill()
        process.join()
        receiver.close()
    seconds = time.perf_counter() - start
    return verdicts + [Verdict(trial, outcome, seconds, detail=detail) for trial in pending]


def _work(seed: int, tune: Callable, trials: tuple[str, ...], sender: Connection) -> None:
    jax.config.update("jax_enable_x64", True)
    case = Case(seed)
    for message in examine_gradient(case) if trials == CHECKED else examine(case, tune):
        sender.send(message)
    sender.send(None)
