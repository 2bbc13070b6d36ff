"""Users' functions as data: a traced program, and the numbers that it closed over.

Tracing a function once tells its shape, which arguments it depends on and where it has kinks, all
from its structure. Splitting off the numbers lets problems that differ only in them share one
compilation, however the functions were written.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Shape = tuple[int, ...]

_NONLINEAR = 2
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_PRODUCTS = {"mul", "dot_general"}
_LINEAR = {"add", "sub", "neg", "reduce_sum", "copy", "concatenate", "stack", "slice", "squeeze"}
_LINEAR |= {"reshape", "transpose", "broadcast_in_dim"}
_COMPARISONS = {"gt", "ge", "lt", "le", "max", "min"}
_BRANCHES = _COMPARISONS | {"abs", "sign", "clamp", "reduce_max", "reduce_min"}
_LONGEST_MAXIMUM = 8
_PYTHON_ON_TRACERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Program:
    """A jaxpr that compares by structure, so that it can key JAX's compilation cache."""

    def __init__(self, jaxpr: Jaxpr, origin: Callable[..., Any]) -> None:
        self.jaxpr = jaxpr
        self.key = tuple(_fingerprint(jaxpr, origin))
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


class Traced(eqx.Module):
    """A function of arrays of fixed shapes, which returns one array."""

    constants: tuple[Array, ...]
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: Any) -> Array:
        return _evaluate(self.program.jaxpr, (), self._inputs(args))[0]

    @property
    def shape(self) -> Shape:
        return self.program.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def degree(self, *argnums: int) -> int:
        """0 if free of these arguments, 1 if jointly affine in them, 2 if it may be anything."""
        return _degree(self.program, tuple(self._marking(argnums)))

    def branches(self, *argnums: int) -> bool:
        """Whether it compares these arguments with anything, and so may have kinks or jumps."""
        return bool(_branching(self.program.jaxpr, self._marking(argnums)))

    def switches(self, *args: Any) -> Array:
        """A vector whose entries change sign where the function changes branch."""
        marking = self._marking(range(len(args)))
        found = _switches(self.program.jaxpr, (), self._inputs(args), marking)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(switch) for switch in found)])

    def staged(self, argnum: int, *args: Any) -> Callable[[Array], Array]:
        """The function of one argument alone. All that is free of it is computed now, once."""
        jaxpr = self.program.jaxpr
        late_vars = {variable := jaxpr.invars[len(self.constants) + argnum]}
        is_late = lambda atom: not isinstance(atom, Literal) and atom in late_vars
        early, late = [], []
        for eqn in jaxpr.eqns:
            if any(map(is_late, eqn.invars)):
                late_vars.update(eqn.outvars)
                late.append(eqn)
            else:
                early.append(eqn)
        read = [*(atom for eqn in late for atom in eqn.invars), *jaxpr.outvars]
        shared = list({atom: None for atom in read if isinstance(atom, Var) and not is_late(atom)})
        values = _evaluate(jaxpr.replace(eqns=early, outvars=shared), (), self._inputs(args))
        rest = jaxpr.replace(invars=[*shared, variable], eqns=late)
        return lambda arg: _evaluate(rest, (), [*values, arg])[0]

    def _inputs(self, args: Sequence[Any]) -> list[Array]:
        return [*self.constants, *(jnp.asarray(arg, float) for arg in args)]

    def _marking(self, argnums: Sequence[int]) -> list[int]:
        inputs = range(len(self.program.jaxpr.invars))
        return [int(i - len(self.constants) in argnums) for i in inputs]


def trace(name: str, function: Callable[..., Any], *shapes: Shape) -> Traced:
    """Trace `function` on float arguments. `name` is how errors refer to it."""

    def as_array(*args: Array) -> Array:
        value = function(*args)
        if value is None or jnp.iscomplexobj(value := jnp.asarray(value)):
            raise TypeError("it must return real numbers")
        return value.astype(float)

    try:
        closed = jax.make_jaxpr(as_array)(*(np.zeros(shape) for shape in shapes))
    except _PYTHON_ON_TRACERS as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Write it with `jax.numpy`: `jnp.sin` for "
            "`math.sin`, `jnp.maximum` for `numpy.maximum` or `max`, `jnp.where` for `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"`{name}` failed on arguments of shapes {', '.join(map(str, shapes))}: {error}. "
            "Write it with `jax.numpy`, for a single point."
        ) from error
    jaxpr, literals = _hoist_literals(closed.jaxpr)
    return Traced((*closed.consts, *literals), _Program(jaxpr, function))


def constant(value: Any, *shapes: Shape) -> Traced:
    """The function of arguments of these shapes that always returns `value`."""
    value = np.asarray(value, float) if isinstance(value, float) else value
    return Traced((value,), _first_argument(jnp.result_type(float), value.shape, *shapes))


@functools.lru_cache(256)
def _first_argument(dtype: Any, *shapes: Shape) -> _Program:
    first = lambda *args: args[0]
    return _Program(jax.make_jaxpr(first)(*(np.zeros(s, dtype) for s in shapes)).jaxpr, first)


@functools.lru_cache(4096)
def _degree(program: _Program, marking: tuple[int, ...]) -> int:
    return _degrees(program.jaxpr, marking)(program.jaxpr.outvars[0])


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Any]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *args)


def _hoist_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Make a program take its constants, then the numbers written in it, then its arguments."""
    variables, values = [], []

    def hoist(atom: Any) -> Any:
        # A NaN that was written out is a value to return, not a bad parameter.
        if not isinstance(atom, Literal) or np.any(np.isnan(atom.val)):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    eqns = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outvars = [hoist(atom) for atom in jaxpr.outvars]
    invars = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars), values


def _fingerprint(jaxpr: Jaxpr, origin: Callable[..., Any]) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def label(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield len(jaxpr.constvars), *map(label, [*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive, *map(label, [*eqn.invars, *eqn.outvars])
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # A custom rule is opaque until it is used, so only the same function may share it.
            yield from _fingerprint(_callee(eqn)[0], origin)
            yield _identity(origin)
            continue
        for name, value in eqn.params.items():
            yield name
            for part in value if isinstance(value, tuple) else (value,):
                inner = getattr(part, "jaxpr", part)
                if isinstance(inner, Jaxpr):
                    yield tuple(map(id, getattr(part, "consts", ())))
                    yield from _fingerprint(inner, origin)
                else:
                    yield _hashable(part)
    yield tuple(map(label, jaxpr.outvars))


def _identity(function: Callable[..., Any]) -> Hashable:
    leaves, structure = jax.tree.flatten(function)
    return structure, *(_hashable(leaf) for leaf in leaves if callable(leaf))


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()  # Equal to nothing else: a wasted compilation, never a stale one.
    return value


def _callee(eqn: JaxprEqn) -> tuple[Jaxpr, Sequence[Any]]:
    inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    return getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())


def _degrees(jaxpr: Jaxpr, inputs: Sequence[int]) -> Callable[[Any], int]:
    """Propagate polynomial degrees, capped at `_NONLINEAR`, from the inputs to every variable."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def degree_of(atom: Any) -> int:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, [degree_of(atom) for atom in eqn.invars]
        if not any(operands):
            continue
        if name == "jit":
            inner = _callee(eqn)[0]
            known.update(
                zip(eqn.outvars, map(_degrees(inner, operands), inner.outvars), strict=True)
            )
            continue
        if name in _PRODUCTS:
            degree = min(sum(operands), _NONLINEAR)
        elif (
            name in _LINEAR
            or (name == "div" and not operands[1])
            or (name == "convert_element_type" and _is_float(eqn.outvars[0]))
        ):
            degree = max(operands)
        else:
            degree = _NONLINEAR
        known.update(dict.fromkeys(eqn.outvars, degree))
    return degree_of


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _branching(jaxpr: Jaxpr, inputs: Sequence[int]) -> list[tuple[JaxprEqn, list[int]]]:
    """The equations that branch on the marked inputs, or call a program that does."""
    degree_of = _degrees(jaxpr, inputs)
    found = []
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, [degree_of(atom) for atom in eqn.invars]
        if any(operands) and (
            (name in _BRANCHES and _is_float(eqn.invars[0]))
            or (name in _CALLS and _branching(_callee(eqn)[0], operands))
        ):
            found.append((eqn, operands))
    return found


def _switches(
    jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Any], inputs: Sequence[int]
) -> Iterator[Array]:
    branching = _branching(jaxpr, inputs)
    exposed = jaxpr.replace(outvars=[atom for eqn, _ in branching for atom in eqn.invars])
    values = iter(_evaluate(exposed, constants, args))
    for eqn, degrees in branching:
        name, operands = eqn.primitive.name, [jnp.asarray(next(values)) for _ in eqn.invars]
        if name in _CALLS:
            yield from _switches(*_callee(eqn), operands, degrees)
        elif name in _COMPARISONS:
            yield operands[0] - operands[1]
        elif name == "clamp":
            yield from (operands[1] - operands[0], operands[1] - operands[2])
        elif name in ("abs", "sign"):
            yield operands[0]
        elif operands[0].size <= _LONGEST_MAXIMUM:
            first, second = np.triu_indices(operands[0].size, 1)
            yield operands[0].ravel()[first] - operands[0].ravel()[second]
