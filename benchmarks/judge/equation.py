"""The judge's own statement of a problem, and its translation into the library's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fbsde_jax as fj

from .laws import Law


class Sides(NamedTuple):
    lower: Any
    upper: Any
    value: Callable  # (t, x)


class Equation(NamedTuple):
    """Every coefficient takes the control a, and `drift` and `diffusion` take y, used or not."""

    horizon: float
    terminal: Callable  # (x)
    drift: Callable  # (t, x, y, a)
    diffusion: Callable  # (t, x, y, a)
    generator: Callable = lambda t, x, y, z, gamma, a: 0 * y
    coupled: bool = False

    law: Law | None = None
    intensity: Callable | None = None  # (t, x, a)
    compensated: bool = True
    size: Callable | None = None  # (t, x, e)
    integrand: Callable | None = None  # (t, x, e, u)

    controls: list[float] | tuple[float, float] | None = None  # Candidates, or an interval's ends.
    maximize: bool = True

    sides: Sides | None = None
    obstacle: Callable | None = None  # (t, x)
    ceiling: Callable | None = None  # (t, x)
    mirrors: Sides | None = None  # Reflecting sides, whose value is the reward.
    exercise_times: np.ndarray | None = None
    dates: np.ndarray | None = None
    rule: Callable | None = None  # (t, x, u), at `dates`.
    switches: tuple[Any, ...] = ()  # Times at which coefficients jump. The library is not told.

    others: tuple["Equation", ...] = ()  # The regimes after this one.
    rates: Any = None
    switch_size: Callable | None = None  # (t, x, i, j)

    def problem(self) -> fj.FBSDE | fj.Controlled | fj.Regimes:
        if self.others:
            problems = [each._replace(others=()).problem() for each in (self, *self.others)]
            return fj.Regimes(problems, self.rates, size=self.switch_size)
        if self.controls is None:
            return self._under(0.0)
        is_interval = isinstance(self.controls, tuple)
        controls = fj.Interval(*self.controls) if is_interval else self.controls
        return fj.Controlled(self._under, controls, maximize=self.maximize)

    def _under(self, a: Any) -> fj.FBSDE:
        if self.coupled:
            kind = fj.CoupledFBSDE
            drift = lambda t, x, y, z, gamma: self.drift(t, x, y, a)
            diffusion = lambda t, x, y: self.diffusion(t, x, y, a)
        else:
            kind = fj.FBSDE
            drift = lambda t, x: self.drift(t, x, 0.0, a)
            diffusion = lambda t, x: self.diffusion(t, x, 0.0, a)
        options = {"size": self.size, "compensated": self.compensated, "integrand": self.integrand}
        jumps = [
            fj.Jumps(lambda t, x: self.intensity(t, x, a), measure, **options)
            for measure in (self.law.measures if self.law else ())
        ]
        return kind(
            terminal=self.terminal,
            horizon=self.horizon,
            drift=drift,
            diffusion=diffusion,
            jumps=jumps[0] if len(jumps) == 1 else jumps,
            generator=lambda t, x, y, z, gamma: self.generator(t, x, y, z, gamma, a),
            obstacle=self.obstacle,
            ceiling=self.ceiling,
            reflecting=self.mirrors and fj.Reflecting(*self.mirrors),
            exercise_times=self.exercise_times,
            absorbing=self.sides and fj.Absorbing(*self.sides),
            events=self.rule and fj.Events(self.dates, self.rule),
        )


class Posed(NamedTuple):
    """What a family returns. Y is of the order of 1."""

    equation: Equation
    points: np.ndarray  # Where Y is read at time 0. The region is the box around them.
    tolerances: tuple[float, float]  # The least and the most that may be asked, relative to Y.
    length: float  # The scale of x. Sides and jumps in the data lie on multiples of half of it.
    reach: Callable[[], float]  # How far from the points the data still matter.
    # Y at the points: exact, or at three levels of refinement. Without it, `monotone` is used.
    answer: Callable[[], list[np.ndarray]] | None = None
    solution: Callable | None = None  # u(t, x), where it is known everywhere.
    positive: bool = False  # Whether Y ≥ 0 and f is free of Γ, so that log(1 + Y) can be solved.
