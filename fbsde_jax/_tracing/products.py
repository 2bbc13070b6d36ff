"""Products of σ(t, x) with a vector, without the matrix where its program shows a structure.

For a hundred states, `jnp.diag(s * x)` has ten thousand entries at every sample, and its product
with a vector a hundred terms.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import DropVar, JaxprEqn, Literal
from jaxtyping import Float

_MATRIX_PRODUCT = (((1,), (0,)), ((), ()))


def loaded(
    diffusion: Callable[[Array, Array], Array],
    t: Array,
    x: Float[Array, " q"],
    noise: Float[Array, " d"],
) -> Float[Array, " q"]:
    """σ(t, x) @ noise."""
    closed = jax.make_jaxpr(diffusion)(t, x)
    jaxpr = closed.jaxpr
    origins = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if len(eqn.outvars) == 1}
    # Every intermediate is evaluated, and the compiler drops the matrices that go unused.
    names = [*jaxpr.constvars, *jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    names = [name for name in names if not isinstance(name, DropVar)]
    values = jax.core.eval_jaxpr(jaxpr.replace(outvars=names), closed.consts, t, x)
    known = dict(zip(names, values, strict=True))
    value = lambda atom: jnp.asarray(atom.val if isinstance(atom, Literal) else known[atom])

    def times(matrix: Any, vector: Array) -> Array:
        eqn = None if isinstance(matrix, Literal) else origins.get(matrix)
        name, operands = (eqn.primitive.name, eqn.invars) if eqn else ("", [])
        full = [atom.aval.shape == matrix.aval.shape for atom in operands]  # type: ignore
        if name == "select_n" and (diagonal := _diagonal(origins, *operands)) is not None:
            return value(diagonal) * vector
        if name in ("add", "sub") and all(full):
            first, second = (times(atom, vector) for atom in operands)
            return first + second if name == "add" else first - second
        if (name == "mul" and sum(full) == 1) or (name == "div" and full == [True, False]):
            inner, factor = operands[full.index(True)], value(operands[full.index(False)])
            factor = factor if name == "mul" else 1 / factor
            if factor.ndim and factor.shape[1] > 1:
                return times(inner, factor.ravel() * vector)
            return factor.ravel() * times(inner, vector)
        if eqn and _is_matrix_product(eqn):
            return times(operands[0], times(operands[1], vector))
        return value(matrix) @ vector

    return times(jaxpr.outvars[0], noise)


def _is_matrix_product(eqn: JaxprEqn) -> bool:
    matrices = all(atom.aval.ndim == 2 for atom in eqn.invars)  # type: ignore[attr-defined]
    return matrices and eqn.params.get("dimension_numbers") == _MATRIX_PRODUCT


def _diagonal(origins: dict[Any, JaxprEqn], *operands: Any) -> Any:
    """The vector, if these are the operands of the selection with which `jnp.diag` ends."""

    def ancestry(atom: Any) -> list[JaxprEqn]:
        eqn = None if isinstance(atom, Literal) or not atom.aval.ndim else origins.get(atom)
        if eqn is None or eqn.primitive.name not in ("broadcast_in_dim", "eq", "add"):
            return [eqn] if eqn else []
        return [eqn, *(older for operand in eqn.invars for older in ancestry(operand))]

    names = lambda eqns: {eqn.primitive.name for eqn in eqns}
    if len(operands) != 3:
        return None
    mask, off, on = map(ancestry, operands)
    like = names(mask) == {"eq", "add", "iota"} and names(off) == {"broadcast_in_dim"}
    if like and names(on) == {"broadcast_in_dim", "pad"}:
        unshifted = on[-1].params["padding_config"] == ((0, 0, 0),)
        return on[-1].outvars[0] if unshifted else None
    return None
