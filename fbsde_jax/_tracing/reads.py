"""A placeholder for the solution in an event's rule, and the rule with its reads filled in.

As a primitive, it may be called under `vmap`, `cond` or `jit`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching

from .equations import body, is_plain_call, nested
from .jaxprs import interpret
from .traced import Traced


def _no_derivative(*args: Any, **options: Any) -> None:
    raise TypeError("`u` has no derivative inside a rule. Take a difference of its values")


_read = Primitive("read_solution")
_read.def_abstract_eval(lambda x, size: x.update(shape=(*x.shape[:-1], size), weak_type=False))
ad.primitive_jvps[_read] = _no_derivative
batching.primitive_batchers[_read] = lambda args, axes, size: (
    _read.bind(jnp.moveaxis(args[0], axes[0], 0), size=size),
    0,
)


def placeholder(points: Array, size: int) -> Array:
    """Stands for Y, of this `size`, at points along the last axis."""
    return _read.bind(points, size=size)


def with_reads(rule: Traced, read: Callable[[Array], Array], *args: Array) -> Array:
    """The rule's value, with every placeholder brought to the top and replaced by `read`."""

    def filled(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
        if eqn.primitive is _read:
            return [read(operands[0])]
        if is_plain_call(eqn):
            return interpret(body(eqn), operands, filled)
        if not any(inner.primitive is _read for inner in nested(eqn)):
            return None
        if eqn.primitive.name == "cond":
            branches = (interpret(each, operands[1:], filled) for each in eqn.params["branches"])
            return [lax.select_n(operands[0], *cases) for cases in zip(*branches, strict=True)]
        raise TypeError(
            f"`rule` calls `u` inside `{eqn.primitive.name}`. Call it beforehand, on an array "
            "of all the points."
        )

    return interpret(rule.program.value, rule.inputs(args), filled)[0]
