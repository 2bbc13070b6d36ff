"""One seed's problem, at any numbers, with its answers."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

import fbsde_jax as fj

from .answers import Answer, settle
from .changes import draw_changes
from .closed_forms import average, burgers, front, levy, passage, steering
from .draw import Draw, Numbers
from .equation import Posed
from .manufactured import manufactured
from .monotone import Monotone
from .rough import rough
from .walls import game, regulated, switching

FAMILIES = {
    rough: 0.40,
    manufactured: 0.25,
    levy: 0.19,
    front: 0.04,
    burgers: 0.03,
    passage: 0.04,
    steering: 0.02,
    average: 0.03,
}
# These take one seed in five.
WALLS = {switching: 0.4, regulated: 0.3, game: 0.3}
_MARGIN = 3  # `tol` is at least this many times the answer's own error, at three points of four.
_LOOSEST = 1e-2  # But it is never more than this share of Y.


class Case:
    """Making one is quick: nothing is solved until an answer is asked for."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        draw = Draw(seed)
        family = _family(draw)
        self.family, self.posed = family.__name__, family(draw)
        self.stages = draw_changes(draw, self.posed, self.posed.reach())
        self.points = self.stages[-1].points
        self.region = self.points.min(axis=0), self.points.max(axis=0)
        self.features = frozenset(draw.features)

        self.numbers = {name: number.value for name, number in draw.numbers.items()}
        self.near = {name: number.near for name, number in draw.numbers.items()}
        moved = {draw.pick(list(self.numbers)) for _ in range(2)}
        self.far = self.numbers | {name: draw.numbers[name].far for name in moved}
        self.parameter = draw.pick(list(self.numbers))  # The gradient is taken in it.
        self.unit = draw.numbers[self.parameter].unit
        self._relative_tol = draw.log_uniform(*self.posed.tolerances)

    def pose(self, numbers: Numbers) -> Posed:
        """The problem before its changes of variable."""
        draw = Draw(self.seed, numbers)
        return _family(draw)(draw)

    def problem(self, numbers: Numbers) -> fj.FBSDE | fj.Controlled:
        draw = Draw(self.seed, numbers)
        stages = draw_changes(draw, _family(draw)(draw), self.posed.reach())
        return stages[-1].equation.problem()

    @functools.cached_property
    def answer(self) -> Answer:
        """Y at `points`, at the numbers that the solver is tuned on."""
        return self.answer_at(self.numbers)

    @functools.cached_property
    def tol(self) -> float:
        """Relative to the range of Y, or to its size where it is nearly flat."""
        values, error = self.answer
        unit = np.max(self._changed(np.ones_like(values)) - self._changed(np.zeros_like(values)))
        size = max(np.ptp(values), abs(values).max() / 10, unit / 10)
        relative = self._relative_tol ** (0.75 if "two states" in self.features else 1)
        tol = max(relative * size, _MARGIN * np.quantile(error, 0.75))
        return float(min(tol, _LOOSEST * size))

    def answer_at(self, numbers: Numbers) -> Answer:
        return settle(self._levels(numbers, like=numbers))

    def slope(self) -> Answer:
        """The derivative of Y in `parameter`, times its unit, by central differences."""
        step = 1e-5 if self.posed.answer else 1e-3
        value = self.numbers[self.parameter]
        below, above = (
            self._levels(self.numbers | {self.parameter: value + shift}, like=self.numbers)
            for shift in (-step * self.unit, step * self.unit)
        )
        return settle(list((np.array(above) - np.array(below)) / (2 * step)))

    def slope_tol(self, slope: Answer) -> float:
        """For Y and its slope together: by the rule for `tol`, on whichever is the larger."""
        size = abs(slope.values).max()
        relative = self._relative_tol ** (0.75 if "two states" in self.features else 1)
        tol = max(relative * size, _MARGIN * np.quantile(slope.error, 0.75))
        return float(max(min(tol, _LOOSEST * size), self.tol))

    def moved(self, step: float) -> Numbers:
        """With `parameter` changed by this many of its units."""
        return self.numbers | {self.parameter: self.numbers[self.parameter] + step * self.unit}

    @functools.cached_property
    def monotone(self) -> Monotone:
        return Monotone(self.pose, self.numbers)

    def _levels(self, numbers: Numbers, like: Numbers) -> list[np.ndarray]:
        """If grids are needed, they are those that suit the numbers `like`."""
        if answer := self.pose(numbers).answer:
            levels = answer()
        else:
            levels = self.monotone.levels(numbers, self.monotone.plan(like))
        return [self._changed(level) for level in levels]

    def _changed(self, values: np.ndarray) -> np.ndarray:
        for stage in self.stages:
            values = jax.vmap(functools.partial(stage.change.new_y, 0.0))(stage.points, values)
        return np.asarray(values)


def _family(draw: Draw) -> Callable[[Draw], Posed]:
    families = WALLS if draw.seed % 5 == 3 else FAMILIES
    return draw.pick(list(families), list(families.values()))


def cases(first: int, *features: str) -> Iterator[Case]:
    """Those from the seed `first` on that have all these features."""
    every = map(Case, itertools.count(first))
    return (case for case in every if case.features.issuperset(features))
