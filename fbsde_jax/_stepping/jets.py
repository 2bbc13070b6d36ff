"""Derivatives of Y at the nodes: of high order where it is smooth, and monotone where it is not.

Taking the best of many controls rectifies the ripples that wide stencils make next to a kink or a
jump, and so can settle on a wrong value. Three-point stencils make none.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import epsilon
from .._expectations.differences.derivatives import derivatives, differentiate, shifted
from .._grid.grid import Grid, along, mesh

_SIXTH = (1, -6, 15, -20, 15, -6, 1)


class Jet(NamedTuple):
    """What is known at a node. On the grid, a last axis runs over the nodes."""

    x: Array
    node: Array  # (q,): its index on each axis.
    spacing: Array  # (q,)
    y: Array
    slope: Array  # (p, q)
    hessian: Array  # (p, q, q)
    damping: Array  # (p, q): what upwinding adds, for each unit of speed.
    rough: Array  # (q,): from 0, for wide stencils, to 1, for three points.

    def transport(self, drift: Array, covariance: Array) -> Array:
        """drift·∇y + ½·tr(covariance·∇²y), with as much more diffusion as stability needs."""
        excess = jnp.maximum(abs(drift) * self.spacing - jnp.diagonal(covariance), 0)
        covariance += np.eye(len(drift)) * self.rough * excess
        first = jnp.sum(drift * self.slope + abs(drift) * self.damping, axis=1)
        return first + jnp.sum(covariance * self.hessian, axis=(1, 2)) / 2


class Jets:
    def __init__(self, grid: Grid, reach: int) -> None:
        self.grid, axes, ndim = grid, grid.dimensions, len(grid.shape)
        self.weights = [
            [derivatives(axis, each).across(a, ndim) for each in (reach, 1)]
            for a, axis in enumerate(axes)
        ]
        widths = (along(jnp.gradient(axis.nodes), a, ndim) for a, axis in enumerate(axes))
        spacing = jnp.stack(jnp.broadcast_arrays(*widths)).reshape(ndim, -1)
        self.places: tuple[Array, Any, Array] = (
            mesh(grid),
            np.indices(grid.shape).reshape(ndim, -1),
            spacing,
        )

    def __call__(self, y: Array) -> Jet:
        field, axes = y.reshape(-1, *self.grid.shape), self.grid.dimensions
        apply = lambda values, weights, a: differentiate(values, weights, a + 1, axes[a].periodic)
        slopes, dampings, roughness, second = [], [], [], {}
        for a, (wide, narrow) in enumerate(self.weights):
            plain = apply(field, narrow.second, a)
            noise = 1e3 * epsilon() * abs(field) / self.places[2][a].reshape(self.grid.shape) ** 2
            rough = _roughness(*lax.stop_gradient((plain, noise)), a + 1, axes[a].periodic).max(
                axis=0
            )
            forward, backward = apply(field, wide.forward, a), apply(field, wide.backward, a)
            smooth = (1 - rough) / 2
            slopes.append(smooth * (forward + backward) + rough * apply(field, narrow.first, a))
            dampings.append(smooth * (forward - backward))
            second[a, a] = 2 * smooth * apply(field, wide.second, a) + rough * plain
            roughness.append(rough)
        for a, b in itertools.combinations(range(len(axes)), 2):
            (wide, narrow), rough = self.weights[b], roughness[b]
            inner = slopes[a] * self.weights[a][1].inner_first.any(axis=0)
            twist = (1 - rough) * apply(inner, wide.inner_first, b)
            second[a, b] = second[b, a] = twist + rough * apply(inner, narrow.inner_first, b)
        stacked = lambda fields: jnp.stack(fields, axis=1).reshape(len(y), len(axes), -1)
        rows = [stacked([second[a, b] for b in range(len(axes))]) for a in range(len(axes))]
        rough = jnp.stack(roughness).reshape(len(axes), -1)
        return Jet(*self.places, y, stacked(slopes), jnp.stack(rows, 1), stacked(dampings), rough)


def sixth_difference(field: Array, axis: int, periodic: bool) -> Array:
    pairs = zip(_SIXTH, shifted(field, axis, 3, periodic), strict=True)
    return abs(sum(weight * each for weight, each in pairs))  # type: ignore[return-value]


def within_neighbours(values: Array, samples: Array, grid: Grid) -> Array:
    """Values that stand for a kinked function, without what overshoots its samples nearby."""
    low = high = samples.reshape(-1, *grid.shape)
    for a, axis in enumerate(grid.dimensions, start=1):
        index = np.arange(axis.size) + np.array([[-1], [0], [1]])
        index = index % axis.size if axis.periodic else np.clip(index, 0, axis.size - 1)
        low = functools.reduce(_least, (jnp.take(low, each, a) for each in index))
        high = -functools.reduce(_least, (-jnp.take(high, each, a) for each in index))
    low, high = low.reshape(values.shape), high.reshape(values.shape)
    return _least(-_least(-values, -low), high)


def _least(first: Array, second: Array) -> Array:
    """Unlike that of `minimum`, its derivative does not hinge on two values rounding alike."""
    return jnp.where(second < first, second, first)


def _roughness(curvature: Array, noise: Array, axis: int, periodic: bool) -> Array:
    """0 for waves of eight points and more, and 1 wherever a stencil reaches a kink."""
    size = jnp.stack(shifted(abs(curvature), axis, 3, periodic)).max(axis=0)
    size += noise + jnp.finfo(size.dtype).tiny ** 0.25
    rough = jnp.clip(2 * sixth_difference(curvature, axis, periodic) / size - 0.5, 0, 1)
    # The difference can vanish by chance at one node, where a wide stencil would then make mass.
    return jnp.stack(shifted(rough, axis, 1, periodic)).max(axis=0)
