"""Gauss rules for the standard laws. Weights sum to one, and nodes increase."""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from . import loops
from .checks import fresh

Rule = tuple[np.ndarray, np.ndarray]

# Nodes lighter than this add nothing, even against exp(x), but can overflow users' functions.
_NEGLIGIBLE = 1e-24
REACH = -np.log(_NEGLIGIBLE)  # In e-folds of a density.
# Of a Gauss rule on an unbounded range, only some 6·√count nodes are left. Past this count a fifth
# is, so such rules give way to that many nodes within reach, which go on doubling with the count.
_LONGEST_GAUSS = 1024


def _cached(rule: Callable[..., Rule]) -> Callable[..., Rule]:
    remembered = functools.cache(rule)
    return functools.wraps(rule)(lambda *args, **options: fresh(remembered(*args, **options)))


@_cached
def legendre(count: int, panels: int = 1) -> Rule:
    """For the uniform law on [0, 1], with `count` nodes in each of `panels` equal parts."""
    nodes, weights = special.roots_legendre(count)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return nodes.ravel(), np.tile(weights / (2 * panels), panels)


@_cached
def hermite(count: int) -> Rule:
    """For the standard normal law."""
    if count > _LONGEST_GAUSS:
        nodes = np.sqrt(2 * REACH) * np.linspace(-1, 1, count // 5)
        return _pruned(nodes, np.exp(-(nodes**2) / 2))
    return _pruned(*special.roots_hermitenorm(count))


@_cached
def laguerre(count: int) -> Rule:
    """For the exponential law of rate 1. SciPy's own rule overflows at a few hundred nodes."""
    if count > _LONGEST_GAUSS:
        roots, weights = legendre(count // 5)
        return _pruned(nodes := REACH * roots**2, weights * roots * np.exp(-nodes))
    nodes, vectors = linalg.eigh_tridiagonal(2.0 * np.arange(count) + 1, np.arange(1.0, count))
    return _pruned(nodes, vectors[0] ** 2)


@_cached
def gaussian_cubature(count: int, dimension: int) -> Rule:
    """For the standard normal law in several dimensions, exact to degree 2·count − 1.

    With `count` = 3 it is Stroud's rule, of 2·dimension² + 1 nodes, where that beats the
    3^dimension of the tensor rule.
    """
    if count == 3 and dimension >= 3:
        return _stroud(dimension)
    nodes, weights = hermite(count)
    index = np.indices((len(nodes),) * dimension).reshape(dimension, -1).T
    return _pruned(nodes[index], weights[index].prod(axis=1))


def cubature_size(count: int, dimension: int) -> int:
    """A bound on the nodes of `gaussian_cubature`, found without building it."""
    return 2 * dimension**2 + 1 if count == 3 and dimension >= 3 else count**dimension


def compress(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a law that is given by a much longer rule (Stieltjes' procedure)."""

    def recur(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], Array]:
        previous, current, coupling = carry
        centre = jnp.sum(weights * nodes * current**2)
        following = (nodes - centre) * current - coupling * previous
        norm = jnp.sqrt(jnp.sum(weights * following**2))
        return (current, following / norm, norm), jnp.stack([centre, norm])

    start = jnp.zeros_like(weights), jnp.where(weights > 0, 1.0, 0.0) + 0 * nodes, 0 * nodes[0]
    centres, norms = loops.scan(recur, start, length=count)[1].T  # type: ignore[arg-type]
    jacobi = jnp.diag(centres) + jnp.diag(norms[:-1], 1) + jnp.diag(norms[:-1], -1)
    roots, vectors = jnp.linalg.eigh(jacobi)
    return roots, vectors[0] ** 2


def _stroud(dimension: int) -> Rule:
    unit, total = np.eye(dimension), dimension + 2
    on_axes = [sign * np.sqrt(total) * row for row in unit for sign in (1, -1)]
    diagonal = [
        np.sqrt(total / 2) * (sign * row + other_sign * other)
        for row, other in itertools.combinations(unit, 2)
        for sign, other_sign in itertools.product((1, -1), repeat=2)
    ]
    weights = [2 / total]
    weights += [(4 - dimension) / (2 * total**2)] * len(on_axes) + [total**-2] * len(diagonal)
    return np.array([np.zeros(dimension), *on_axes, *diagonal]), np.array(weights)


def _pruned(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    keep = weights > _NEGLIGIBLE * weights.sum()
    return nodes[keep], weights[keep] / weights[keep].sum()
