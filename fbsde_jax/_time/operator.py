"""What the backward step asks of a way to take conditional expectations."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array

from .._space.interface import Field, ZGamma


class Later(NamedTuple):
    """Y and the generator's value F at the later end of a step."""

    y: Field
    f: Field


class Expected(NamedTuple):
    """The explicit part of a step, which leaves Y = known + weight · f(t, x, Y, Z, Γ).

    What not every step needs is a function.
    """

    known: Field
    weight: Array
    v: Field  # The first-order estimate of Y, of which Z and Γ are taken.
    z_gamma: Callable[[], ZGamma]
    change: Callable[[], Field] | None = None  # `known` less the later Y, to its own round-off.


# Takes the fields at the later end of a step, and the time of its earlier end.
Expectation = Callable[[Later, Array], Expected]


class Operator(Protocol):
    """A scheme, set up for one problem on one grid."""

    def over(self, h: Array) -> Expectation:
        """The expectation over steps of length h > 0, with all that they share done once."""

    def z_gamma(self, y: Field, t: Array) -> ZGamma: ...

    def status(self, y: Field, longest_step: Array) -> Array:
        """A `Status`: whether the scheme was fit to produce the result `y`."""
