"""What the backward step asks of a way to take conditional expectations."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from .._grid.grid import Grid
from .._problem.model import Model

_Result = TypeVar("_Result")


class Later(NamedTuple):
    """Fields of shape (p, N) at the later end of a step."""

    y: Array
    f: Array


class Expected(NamedTuple):
    """The explicit part of a step, which leaves Y = known + weight · f(t, x, Y, Z, Γ)."""

    known: Array
    weight: Array
    fluxes: Callable[[], tuple[Array, Array]]  # Z and Γ, which not every step needs.


# Takes the fields at the later end of a step, and the time of its earlier end.
Expectation = Callable[[Later, Array], Expected]


class Operator(Protocol):
    """A scheme, set up for one problem on one grid."""

    def over(self, h: Array) -> Expectation:
        """The expectation over steps of length h > 0, with all that they share done once."""

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        """Z = ∇y σ and Γ = B[y], of shapes (p, d, N) and (p, N)."""

    def status(self, y: Array, longest_step: Array) -> Array:
        """A `Status`: whether the scheme was fit to produce the result `y`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scheme(abc.ABC):
    """The settings of a way to take expectations. Subclasses are frozen dataclasses."""

    # The power of the step that extrapolation cancels first. At a free boundary `tune` tries 3/2.
    _leading_order: float = dataclasses.field(default=2, repr=False)
    # Whether its expectations stay above an obstacle by themselves.
    _meets_obstacle: ClassVar[bool] = False
    _cubic: ClassVar[bool] = False  # Whether cubics put a kink on the grid well enough for it.

    def _fewest_steps(self, model: Model) -> int:
        """Below this, solves can agree with each other and all be wrong."""
        # Next to an absorbing side, long steps leave an error that looks like one of spacing.
        return 16 if model.keeps_kinking or model.box else 4

    def _leading(self, order: float) -> Self:
        same = order == self._leading_order
        return self if same else dataclasses.replace(self, _leading_order=order)

    @abc.abstractmethod
    def objection(self, model: Model, grid: Grid) -> str | None:
        """What this scheme cannot handle in the problem, if anything."""

    @abc.abstractmethod
    def floats(self, model: Model, grid: Grid) -> int:
        """Roughly how many numbers a solve holds at once."""

    @abc.abstractmethod
    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        """Set the scheme up. `final` is Y at the horizon."""

    def _effort(self, model: Model, grid: Grid) -> float:
        """Roughly what a step costs at each node, beside a nonlinear one by FFT."""
        return 1.0

    def _repays_optimising(self, model: Model) -> bool:
        """Whether a search runs so long that a hasty program would soon be compiled again."""
        return False

    def _sharing(self, model: Model, grid: Grid) -> tuple["Scheme", Model]:
        """The same concrete solve, with settings turned into data so that they share a program."""
        return self, model

    def grades_steps(self, model: Model) -> bool:
        """Whether kinks in the problem call for shorter steps next to them."""
        return False

    def exact_in_time(self, model: Model) -> bool:
        """Whether a single step is as good as many."""
        return False

    def doubt(self, model: Model, expected_jumps: float) -> str | None:
        """A warning about a finished solve, given the most jumps expected in one step."""
        return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineScheme(Scheme):
    """For some problems on one bounded axis. Only `tune` picks one, and it can fall back."""

    _cubic = True
    mark_nodes = None  # It needs no rule for the marks.

    @abc.abstractmethod
    def unsupported(self, model: Model) -> str | None:
        """What it cannot handle on any grid."""

    @abc.abstractmethod
    def room(self, model: Model) -> tuple[int, int]:
        """The nodes that most searches need, and the factor by which to add more."""

    def objection(self, model: Model, grid: Grid) -> str | None:
        axis, *others = grid.dimensions
        if others or axis.periodic or axis.size < 5:
            return "any grid but five or more points on one bounded axis"
        return self.unsupported(model)

    def _fewest_steps(self, model: Model) -> int:
        return 8


def once_unless(varies: int, compute: Callable[[Any], _Result]) -> Callable[[Any], _Result]:
    """`compute` as a function of time. If it does not vary it is run now, before the loop."""
    if varies:
        return compute
    result = compute(0.0)
    return lambda t: result
