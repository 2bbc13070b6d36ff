"""Compiling a user's function as it is now.

`jax.jit` knows a function by its identity, and so misses a change in a global that it reads. Here
the function is traced afresh, and known by the program that comes out.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.trees import pytree
from .cache_key import Keyed, fingerprint
from .jaxprs import evaluate, run
from .traced import with_numbers_as_inputs


@pytree
class Staged:
    """A compiled function of arguments like those on which it was traced."""

    arrays: list[Array]  # The function's own, if it is a pytree. They may change at no cost.
    program: Keyed = eqx.field(static=True)
    structure: Any = eqx.field(static=True)  # Of the results that are arrays.
    others: Any  # The results that are not.
    runs_users_code: ClassVar[bool] = True  # A custom derivative is traced only when it is needed.

    @property
    def shapes(self) -> Any:
        """The results that are arrays, as their shapes and types."""
        avals = self.program.value.out_avals
        return self.structure.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)

    def __call__(self, *args: Any) -> Any:
        results = _compiled(self.program, *self.arrays, *_arrays(args))
        return eqx.combine(self.structure.unflatten(results), self.others)


def staged(function: Callable[..., Any], *args: Any) -> Staged:
    call = lambda function, *args: function(*args)
    closed, shapes, others = eqx.filter_make_jaxpr(call)(function, *args)
    program = Keyed(closed, fingerprint(closed))
    return Staged(_arrays(function), program, jax.tree.structure(shapes), others)


@pytree
class Hoisted:
    """A traced function whose numbers are data, so that other numbers share its programs."""

    constants: tuple[Any, ...]
    program: Keyed = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    others: Any
    runs_users_code: ClassVar[bool] = True

    @property
    def outline(self) -> Any:
        """A result, with 1 for all its numbers."""
        avals = (var.aval for var in self.program.value.outvars)
        return self._result([np.broadcast_to(np.ones((), a.dtype), a.shape) for a in avals])

    def __call__(self, *args: Any) -> Any:
        return self._result(evaluate(self.program.value, (), [*self.constants, *_arrays(args)]))

    def _result(self, arrays: list[Any]) -> Any:
        return eqx.combine(self.structure.unflatten(arrays), self.others)


def hoisted(function: Callable[..., Any], *args: Any) -> Hoisted:
    closed, shapes, others = eqx.filter_make_jaxpr(function)(*args)
    jaxpr, constants = with_numbers_as_inputs(closed)
    return Hoisted(constants, Keyed(jaxpr, fingerprint(jaxpr)), jax.tree.structure(shapes), others)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(program: Keyed, *arrays: Array) -> list[Array]:
    return run(program.value, *arrays)


def _arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
