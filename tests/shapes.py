"""Checks the package's jaxtyping annotations with beartype, while the tests run.

Other annotations are left to mypy. Enforcing them would slow every call, and would answer bad input
in place of the package's own errors.
"""

import importlib.util
import typing

import jax
import jaxtyping
import numpy as np
from beartype import BeartypeConf, FrozenDict, beartype
from jaxtyping import _import_hook

_jaxtyped = jaxtyping.jaxtyped


def shapes_in(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return [hint]
    return [shape for part in typing.get_args(hint) for shape in shapes_in(part)]


def check(function):
    """Concrete work stays in NumPy, so a NumPy array may stand for a JAX array."""
    hints = {name: hint for name, hint in function.__annotations__.items() if shapes_in(hint)}
    either = {
        shape: shape | shape.dtype[np.ndarray | np.generic, shape.dim_str]
        for hint in hints.values()
        for shape in shapes_in(hint)
        if shape.array_type is jax.Array
    }
    function.__annotations__ = hints
    return beartype(function, conf=BeartypeConf(hint_overrides=FrozenDict(either)))


def _if_shaped(target=None, *, typechecker):
    if target is None:
        return lambda target: _if_shaped(target, typechecker=typechecker)
    shaped = any(map(shapes_in, getattr(target, "__annotations__", {}).values()))
    return _jaxtyped(target, typechecker=typechecker) if shaped else target


def _mend_for_python_3_15():
    """The hook of jaxtyping 0.3.11 overrides two functions whose arguments have since changed."""
    loader = _import_hook._JaxtypingLoader
    compiled, cached = loader.source_to_code, importlib.util.cache_from_source
    loader.source_to_code = lambda self, data, path, *_, **rest: compiled(self, data, path, **rest)
    _import_hook.cache_from_source = lambda path, *_, **rest: cached(path, **rest)


def install():
    _mend_for_python_3_15()
    jaxtyping.jaxtyped = _if_shaped  # The hook puts this on every function and class.
    jaxtyping.install_import_hook("fbsde_jax", f"{__name__}.check")
