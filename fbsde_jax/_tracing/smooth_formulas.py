"""JAX's smooth functions that branch inside, for accuracy, recognised by their whole formula.

A name proves nothing, and nor does a custom derivative. The same operations on the same numbers do.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jax.scipy import special

from .equations import is_float
from .jaxprs import Flat, flatten, straight_line

_NORMAL = [(special.ndtr, ()), (special.log_ndtr, ())]
_SOFT_MAXIMA = [(f, (2,)) for f in (special.logsumexp, jax.nn.softmax, jax.nn.log_softmax)]
# By operations that each contains in some release: the function, and the shapes to trace it on.
_FORMULAS: dict[str, list[tuple[Any, ...]]] = {
    "log1p": [(jnp.logaddexp, (), ()), (jnp.logaddexp2, (), ()), (special.logit, ())],
    "erfc": _NORMAL,
    "bitcast_convert_type": [*_NORMAL, (special.ndtri, ())],
    "round": [(jnp.sinc, ())],
    "abs sin": [(jnp.sinc, ())],
    "reduce_max": _SOFT_MAXIMA,
}


class Formula(NamedTuple):
    result: Var
    arguments: list[Any]
    eqns: list[JaxprEqn]


def smooth_formulas(flat: Flat) -> Iterator[Formula]:
    """Every place where a program computes one of these functions."""
    reals = [(eqn, var) for eqn in flat.eqns for var in eqn.outvars if is_float(var)]
    names, source = {eqn.primitive.name for eqn, _ in reals}, _sources(flat)
    formulas = [f for marks in _FORMULAS if names >= {*marks.split()} for f in _FORMULAS[marks]]
    for function, (_, result) in itertools.product(dict.fromkeys(formulas), reals):
        if formula := _match(*_template(result.aval.dtype, *function), source, result):  # type: ignore[attr-defined]
            yield formula


_Source = Callable[[Any], tuple[Any, JaxprEqn | None]]


def _sources(flat: Flat) -> _Source:
    """The origin of a value and the equation that makes it, past whatever only passes it on."""
    makers = {var: eqn for eqn in flat.eqns for var in eqn.outvars}

    def source(atom: Any) -> tuple[Any, JaxprEqn | None]:
        if isinstance(atom, Literal) or atom not in makers:
            return atom, None
        if atom in flat.twins:
            return source(flat.twins[atom])
        name, operands = makers[atom].primitive.name, makers[atom].invars
        cast = name == "convert_element_type" and is_float(atom) and is_float(operands[0])
        spread = name == "broadcast_in_dim" and math.prod(operands[0].aval.shape) == 1  # type: ignore[attr-defined]
        return source(operands[0]) if cast or spread else (atom, makers[atom])

    return source


@functools.cache
def _template(dtype: Any, function: Callable[..., Any], *shapes: Any) -> tuple[_Source, Any]:
    with jax.disable_jit(False):  # As users' functions are traced, even if a `Program` asks first.
        closed = jax.make_jaxpr(function)(*(np.zeros(shape, dtype) for shape in shapes))
    flat = flatten(closed, lambda eqn: False, straight_line)
    return _sources(flat), flat.outvars[0]


def _match(template: _Source, root: Any, source: _Source, result: Var) -> Formula | None:
    formula = Formula(result, [], [])
    paired: dict[Var, Any] = {}

    def same(wanted: Any, found: Any) -> bool:
        (wanted, model), (found, eqn) = template(wanted), source(found)
        if not isinstance(wanted, Literal) and wanted in paired:
            wanted = paired[wanted]
        elif not isinstance(wanted, Literal):
            paired[wanted] = found
            if model is None:
                formula.arguments.append(found)
                return True
            if eqn is None or _operation(eqn) != _operation(model):
                return False
            formula.eqns.append(eqn)
            return all(map(same, model.invars, eqn.invars))
        if isinstance(wanted, Literal) and isinstance(found, Literal):
            return np.array_equal(wanted.val, found.val, equal_nan=True)
        return wanted is found

    return formula if same(root, result) else None


def _operation(eqn: JaxprEqn) -> tuple[Any, ...]:
    return eqn.primitive, len(eqn.invars), eqn.params.get("y"), eqn.params.get("axes")
