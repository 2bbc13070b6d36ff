"""One equation of a traced program, in the forms that JAX's releases give it.

From 0.11, JAX keeps some functions whole, as "high" primitives, until a program is compiled.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jax.ref import AbstractRef

# These have the values of their bodies, and the derivatives too.
_PLAIN_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2"}
_PLAIN_HIGH = {"SearchSorted", "Einsum", "RematTraced"}
_CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
_REVERSE_ONLY = {"custom_vjp_call", "CustomVJPTraced"}


def name_of(eqn: JaxprEqn) -> str:
    return type(eqn.params["_prim"]).__name__ if _is_high(eqn) else eqn.primitive.name


def is_plain_call(eqn: JaxprEqn) -> bool:
    return name_of(eqn) in (_PLAIN_HIGH if _is_high(eqn) else _PLAIN_CALLS)


def has_rule(eqn: JaxprEqn) -> bool:
    """Whether it has a body, and derivatives of its own that may differ from the body's."""
    return name_of(eqn) not in _PLAIN_HIGH if _is_high(eqn) else name_of(eqn) in _CUSTOM_DERIVATIVES


def lacks_forward_mode(eqn: JaxprEqn) -> bool:
    return any(name_of(inner) in _REVERSE_ONLY for inner in nested(eqn))


def uses_references(eqn: JaxprEqn) -> bool:
    return any(isinstance(atom.aval, AbstractRef) for inner in nested(eqn) for atom in inner.invars)


def body(eqn: JaxprEqn) -> Any:
    """The program that gives the results of a call, plain or with a rule. Otherwise None."""
    if _is_high(eqn):
        return trace_like(lambda *args: eqn.primitive.to_lojax(*args, **eqn.params), eqn.invars)
    if is_plain_call(eqn) or has_rule(eqn):
        return eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
    return None


def scan_operands(eqn: JaxprEqn, args: Sequence[Any]) -> list[list[Any]]:
    """The operands of a `scan` in three groups: constant, carried and scanned over."""
    if "ft_in" in eqn.params:
        return [list(group) for group in eqn.params["ft_in"].update(args).unpack()]
    first_carried = eqn.params["num_consts"]
    first_scanned = first_carried + eqn.params["num_carry"]
    groups = args[:first_carried], args[first_carried:first_scanned], args[first_scanned:]
    return [list(group) for group in groups]


def applied(eqn: JaxprEqn, *args: Any) -> list[Any]:
    """The equation's results on these operands."""
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def nested(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation, and those of its sub-programs at every depth, whatever it is called."""
    yield eqn
    for jaxpr in jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def trace_like(function: Callable[..., Any], atoms: Sequence[Any]) -> Any:
    shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms)
    return jax.make_jaxpr(function)(*shapes)


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_float(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _is_high(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "call_hi_primitive"
