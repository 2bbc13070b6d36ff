"""What a propagator may ask of a space. Nothing here knows of steps.

A space has coordinates of its own, such as values at the nodes or Fourier modes. They are arrays
that can be added and scaled, and a generator acts on them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array
from jaxtyping import Bool, Float, Inexact

Field = Float[Array, "p nodes"]
Coordinates = Array
# Takes right-hand sides along a first axis, one for each length.
Resolvent = Callable[[Coordinates], Coordinates]


class ZGamma(NamedTuple):
    """Z = ∇u σ and Γ = B[u]."""

    z: Float[Array, "p d nodes"]
    gamma: Float[Array, "entries nodes"]


class Coefficients(NamedTuple):
    """The forward process at one time. The last axis has length 1 for what is free of x.

    With regimes, an axis for Y's components comes before it.
    """

    time: Any
    # For L. Next to a kink they are local averages.
    drift: Float[Array, " q *p #nodes"]
    covariance: Float[Array, "q q *p #nodes"]
    intensities: list[Float[Array, "*p #nodes"]]
    # For Z and Γ, they are samples.
    diffusion: Float[Array, "q d *p #nodes"]
    sampled_intensities: list[Float[Array, "*p #nodes"]]
    growth: Any = None  # A constant rate that L includes, as the term growth·u.
    # The rest are set by a policy.
    control: Float[Array, "*control nodes"] | None = None
    roughness: Float[Array, "q nodes"] | None = None  # From 0, for wide stencils, to 1.
    least_variance: Float[Array, " q *p #nodes"] | None = None  # Of an approximate resolvent.


class Generator(Protocol):
    """L at one time. With absorbing sides it is affine, since jumps out collect their value."""

    free: Bool[Array, "*p nodes"] | None  # The nodes that no side holds. None without sides.

    def apply(self, u: Coordinates) -> Coordinates:
        """L u, which is 0 at nodes that are not free."""

    def resolvent(self, lengths: Inexact[Array, " lengths"]) -> Resolvent:
        """(1 − τA)⁻¹ for each length τ, factored once. A is L, or else a cheap approximation."""


class Space(Protocol):
    """A discretisation of one problem on one grid."""

    varies: bool  # Whether the generator depends on the time.

    def coefficients(self, t: Any) -> Coefficients:
        """Those of the problem as it was stated, where this space needs them."""

    def generator(self, coefficients: Coefficients) -> Generator: ...

    def encode(self, *fields: Field) -> list[Coordinates]: ...

    def decode(self, u: Coordinates) -> Field: ...

    def z_gamma(self, u: Coordinates, coefficients: Coefficients) -> ZGamma: ...

    def status(self, y: Field, longest: Array) -> Array:
        """A `Status`: whether it was fit to produce y, with resolvents up to this length."""
