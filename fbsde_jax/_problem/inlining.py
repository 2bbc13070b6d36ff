"""Traced programs: made into one flat list of equations, cut down, and evaluated."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_PLAIN_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}
_LONGEST_UNROLLING = 2000  # Equations.


class Flat(NamedTuple):
    eqns: list[JaxprEqn]
    outvars: list[Any]
    constants: dict[Var, Any]
    # For the result of an equation that was looked into: the same value, as found inside.
    twins: dict[Var, Any]


def flatten(
    program: Any, inline: Callable[[JaxprEqn], bool], inside: Callable[[JaxprEqn], Any]
) -> Flat:
    """Put in the bodies of plain calls, and of the equations to `inline`, in their place.

    Where `inside` gives a program with an equation's results, it goes in beside the equation.
    """
    flat = Flat([], [], {}, {})

    def visit(program: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        names = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            names[var] = Var(var.aval)
            # A copy, since users may go on to change a NumPy array.
            is_jax = isinstance(value, jax.Array)
            flat.constants[names[var]] = value if is_jax else np.array(value, var.aval.dtype)
        rename = lambda atoms: [a if isinstance(a, Literal) else names[a] for a in atoms]
        for eqn in jaxpr.eqns:
            operands = rename(eqn.invars)
            if eqn.primitive.name in _PLAIN_CALLS or inline(eqn):
                results = visit(eqn.params.get("call_jaxpr") or eqn.params["jaxpr"], operands)
            else:
                results = [Var(var.aval) for var in eqn.outvars]
                if (twin := inside(eqn)) is not None:
                    flat.twins.update(zip(results, visit(twin, operands), strict=True))
                flat.eqns.append(eqn.replace(invars=operands, outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return rename(jaxpr.outvars)

    flat.outvars.extend(visit(program, getattr(program, "jaxpr", program).invars))
    return flat


def straight_line(eqn: JaxprEqn) -> Any:
    """A program without control flow or custom rules that has the equation's results, if any."""
    params = eqn.params

    def every_branch(index: Any, *args: Any) -> list[Any]:
        results = (run(branch, *args) for branch in params["branches"])
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def unrolled(*args: Any) -> list[Any]:
        fixed, carried = params["num_consts"], params["num_carry"]
        carry, order = args[fixed : fixed + carried], -1 if params["reverse"] else 1
        rows = []
        for i in range(params["length"])[::order]:
            row = (lax.index_in_dim(each, i, keepdims=False) for each in args[fixed + carried :])
            results = run(params["jaxpr"], *args[:fixed], *carry, *row)
            carry = results[:carried]
            rows.append(results[carried:])
        return [*carry, *map(jnp.stack, zip(*rows[::order], strict=True))]

    if eqn.primitive.name == "cond":
        return trace_like(every_branch, eqn.invars)
    if eqn.primitive.name == "scan" and "num_carry" in params:
        size = params["length"] * sum(1 for _ in nested(eqn))
        return trace_like(unrolled, eqn.invars) if 0 < size <= _LONGEST_UNROLLING else None
    return params.get("call_jaxpr")


def nested(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation, and those of its sub-programs at every depth, whatever it is called."""
    yield eqn
    for jaxpr in jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def run(closed: Any, *args: Any) -> Any:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Any]) -> list[Array]:
    count = len(constants)
    function = lambda *inputs: jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
    names = {inner.primitive.name for eqn in jaxpr.eqns for inner in nested(eqn)}
    return (_with_forward_mode(function) if "custom_vjp_call" in names else function)(
        *constants, *args
    )


def _with_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Derivatives of every order in either mode, for a function that has only reverse mode."""
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    def rule(args: Any, tangents: Any) -> tuple[Any, Any]:
        moving = tuple(i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
        real = lambda *args: jax.tree.map(lambda value: value.astype(float), function(*args))
        with jax.disable_jit(False):  # The user's rule is traced here, and may have loops.
            jacobians = _with_forward_mode(jax.jacrev(real, moving))(*args)

        def change(value: Array, slopes: Any) -> Any:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return np.zeros(value.shape, jax.dtypes.float0)
            pairs = zip(slopes, (tangents[i] for i in moving), strict=True)
            terms = (jnp.tensordot(j, d, d.ndim, precision="highest") for j, d in pairs)
            return sum(terms, jnp.zeros_like(value)).astype(value.dtype)

        values = wrapped(*args)
        return values, jax.tree.map(change, values, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def trace_like(function: Callable[..., Any], atoms: Sequence[Any]) -> Any:
    shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms)
    return jax.make_jaxpr(function)(*shapes)


def needed(jaxpr: Jaxpr, outvars: Sequence[Any]) -> Jaxpr:
    """The part of a program that computes `outvars`."""
    live, eqns = set(variables(outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if live.intersection(eqn.outvars):
            live.update(variables(eqn.invars))
            eqns.append(eqn)
    return jaxpr.replace(eqns=eqns[::-1], outvars=list(outvars))


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_float(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.floating)
