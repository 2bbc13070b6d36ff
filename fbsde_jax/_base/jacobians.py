"""Derivatives outside `jit` in a few numbers, by way of the Jacobian.

JAX takes no compiler options under `grad`, and reverse mode is slow to compile. The Jacobian is a
smaller program, and its arguments are concrete, so it can be compiled without optimisation.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from .checks import holds_users_code, is_concrete, is_eager
from .compiling import Program

_MOST_NUMBERS = 16
_MOST_WORK = 1.5e7  # Over all the numbers. Beyond it, reverse mode soon repays its compilation.


def call(program: Program, *args: Any, work: float, **options: Any) -> Any:
    """`program(*args)`, with the same derivatives of every order."""
    traced = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer)]
    count = sum(leaf.size for leaf in traced)
    few = 0 < count <= _MOST_NUMBERS and count * work <= _MOST_WORK
    real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in traced)
    # A user's code may have reverse mode alone, or close over what varies.
    if not (few and real and is_eager(lax.stop_gradient(traced))) or holds_users_code(args):
        return program(*args, work=work, **options)
    varying, fixed = traced_apart(args)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results, slopes = call(_with_slopes, program, *primals, fixed, work=count * work)
        changes = _along(slopes, jax.tree.map(_as_array, tangents))
        zeros = jax.tree.map(lambda value: zero_from_primal(value, symbolic_zeros=True), results)
        return results, eqx.combine(changes, zeros)

    differentiable = jax.custom_jvp(lambda varying: program(*eqx.combine(varying, fixed)))
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(varying)


def traced_apart(tree: Any) -> tuple[Any, Any]:
    """For `eqx.combine`. What a custom derivative does not take as an argument stays concrete."""
    return eqx.partition(tree, lambda leaf: not is_concrete(leaf))


@Program
def _with_slopes(program: Program, varying: Any, fixed: Any) -> tuple[Any, Any]:
    """A result that is free of `varying` has None for its slopes, and so can stay concrete."""
    numbers, unravel = ravel_pytree(varying)

    def results(numbers: Any) -> tuple[Any, Any]:
        whole = program(*eqx.combine(unravel(numbers), fixed))
        varies = lambda leaf: type(leaf) is type(numbers) and eqx.is_inexact_array(leaf)
        return eqx.filter(whole, varies), whole

    return jax.jacfwd(results, has_aux=True)(numbers)[::-1]


@jax.jit
def _along(slopes: Any, tangents: Any) -> Any:
    direction = ravel_pytree(tangents)[0]
    return jax.tree.map(lambda each: jnp.sum(each * direction, axis=-1), slopes)


def _as_array(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
