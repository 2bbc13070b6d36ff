"""Times contenders in turn, and looks for a peer's best setting."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .problems import Array, Problem

Solver = Callable[[Any], Array]
Answers = Sequence[tuple[Problem, np.ndarray]]  # Problems with their references. One is timed.

# The machine's speed drifts, so all contenders take turns for several rounds, each of which
# repeats a call for this many seconds. A call that takes `LONG` seconds has no more turns.
ROUNDS, TURN, LONG = 5, 0.06, 1.0


@dataclass(frozen=True)
class Contender:
    """`build(problem, **setting)` returns a solver, which maps problems like it to their answers.

    Only `tune` may use the problem's numbers before the solver is called.
    """

    name: str
    build: Callable[..., Solver]
    setting: dict[str, Any]
    jit: bool = False
    solves: int = 1  # If each point takes a solve of its own, only one of them is charged.


@dataclass
class Run:
    """The worst absolute error over all points and problems, and times in seconds."""

    contender: Contender
    error: float
    first: float  # To build the solver and get an answer.
    compiling: float  # For `jit`, if the first answer did without.
    call: Callable[[], Any] = field(repr=False)
    warm: float

    def take_turn(self) -> None:
        """Warm times are minima, since interference only ever adds time."""
        times: list[float] = []
        while sum(times) < TURN and self.warm * self.contender.solves < LONG:
            times.append(_timed(self.call)[1])
        self.warm = min([self.warm, *(each / self.contender.solves for each in times)])


def measure(contenders: Sequence[Contender], answers: Answers) -> list[Run]:
    runs = [_first_run(contender, answers) for contender in contenders]
    for _, run in itertools.product(range(ROUNDS), runs):
        run.take_turn()
    return runs


def search(peer: Contender, answers: Answers, target: float) -> Contender:
    """Move the peer's numbers a notch at a time: until it is within `target`, then while it gains.

    A move changes one number or all, or trades one for another. A slow peer is left as it is.
    """
    seen: dict[str, tuple[float, float]] = {}

    def score(each: Contender) -> tuple[float, float]:
        if (key := repr(each.setting)) not in seen:
            run = _first_run(each, answers)
            run.take_turn()
            seen[key] = max(run.error, target), run.warm
        return seen[key]

    def moved(**notches: int) -> Contender:
        changes = {name: _notch(peer.setting[name], by) for name, by in notches.items()}
        return replace(peer, setting=peer.setting | changes)

    names = [name for name, value in peer.setting.items() if type(value) is int or name == "tol"]
    while True:
        missed = score(peer)[0] > target
        if missed and score(peer)[1] > LONG / 2:
            return peer
        singles = [moved(**{name: 1 if missed else -1}) for name in names]
        trades = (moved(**{a: -1, b: 1}) for a, b in itertools.permutations(names, 2))
        best = min([*singles, moved(**dict.fromkeys(names, 1 if missed else -1))], key=score)
        if not missed and score(best) >= score(peer):
            best = min(trades, key=score, default=best)
            if score(best) >= score(peer):
                return peer
        peer = best


def _notch(value: float, by: int) -> float:
    """Finer by about an eighth, or coarser. A tolerance goes by half a decade."""
    if isinstance(value, float):
        return float(f"{value / 10 ** (by / 2):.0e}")
    return max(value + by * max(value // 8, 1), 1)


def _first_run(contender: Contender, answers: Answers) -> Run:
    problems, references = zip(*answers, strict=True)
    jax.clear_caches()  # Or it would inherit programs from the one before.
    solver, first = _timed(lambda: contender.build(problems[0], **contender.setting))
    compiling = 0.0
    if contender.jit:
        if "tol" in contender.setting:  # A tuned solver answers without `jit` too.
            first += _timed(lambda: np.asarray(solver(problems[0])))[1]
        problems = jax.tree.map(jnp.asarray, problems)
        solver, compiling = _timed(lambda: jax.jit(solver).lower(problems[0]).compile())
    values, times = zip(
        *(_timed(lambda p: np.asarray(solver(p)), p) for p in problems), strict=True
    )
    error = float(np.nan_to_num(np.max(abs(np.subtract(values, references))), nan=np.inf))
    call, once = lambda: np.asarray(solver(problems[0])), np.divide(times, contender.solves)
    return Run(contender, error, first + once[0], compiling, call, once.min())


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start
