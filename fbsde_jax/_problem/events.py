"""What happens at dates: as users state it, and traced with the solution left open."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching

from .._base.checks import Requirement, as_floats, as_function, enforce, non_negative, summary
from .tracing import Shape, Traced, trace

# A function of x: its value, and a vector whose entries change sign at its kinks and jumps.
Piecewise = Callable[[Array], tuple[Array, Array]]


class Events(eqx.Module):
    """Something that happens at each of `times`: exercise, a coupon, a dividend, a reset.

    Args:
        times: The dates, in any order. Those past the horizon never come, and one that is listed
            twice counts once.
        rule: `rule(t, x, u)` is Y just before t, where `u(x)` is Y just after it, at any point.
            t is exactly one of `times`, so amounts can be looked up by it.
    """

    times: Array
    rule: Callable[..., Any]

    def __init__(self, times: Any, rule: Callable[..., Any]) -> None:
        if (function := as_function("rule", rule)) is None:
            raise TypeError("`rule` must be a function `(t, x, u)`, not None.")
        self.times, self.rule = as_floats("times", times, max_ndim=1).reshape(-1), function
        enforce(self.requirements())

    def __repr__(self) -> str:
        return summary(self)

    def requirements(self) -> Iterator[Requirement]:
        yield non_negative("times", self.times)


class Event(eqx.Module):
    """A rule as two functions of (t, x, U), where U holds Y at the places at which it is read."""

    times: Array
    places: Traced
    value: Traced
    passes: int = eqx.field(static=True)  # More than one if a place depends on an earlier read.

    @property
    def kinked(self) -> bool:
        return self.value.branches(1, 2) or self.places.branches(1, 2)

    def before(self, after: Piecewise, t: Array, due: Array, size: int) -> Piecewise:
        """Y just before t, of this `size`, from Y just after. Unless `due`, they are the same."""

        def at(x: Array) -> tuple[Array, Array]:
            reads = jnp.zeros((self.places.shape[0], size))
            for _ in range(self.passes):
                places = jnp.where(due, self.places(t, x, _unless(due, reads)), x)
                reads, inner = jax.vmap(after)(places)
            arguments = t, x, _unless(due, reads)
            own = [term.switches(*arguments) for term in (self.value, self.places)]
            switches = jnp.append(inner, jnp.where(due, jnp.concatenate(own), 1))
            return jnp.where(due, self.value(*arguments), reads[0]), switches

        return at


def _unless(due: Array, values: Array) -> Array:
    """A rule that is not due may give NaN, which must not reach a derivative."""
    return jnp.where(due, values, lax.stop_gradient(values))


def trace_event(events: Events, state: Shape, value: Shape) -> Event:
    q, p = math.prod(state), math.prod(value)

    def u(x: Any) -> Array:
        x = jnp.asarray(x, float)
        leading = x.shape[: x.ndim - len(state)]
        if leading + state != x.shape:
            raise ValueError(f"`u` takes points that end in x's shape, {state}, not {x.shape}")
        return _read.bind(x.reshape(*leading, q), size=p).reshape(leading + value)

    whole = trace("rule", lambda t, x: events.rule(t, x, u), (), state)
    if whole.shape not in (value, ()):
        raise ValueError(f"`rule` must return y's shape, {value}, not {whole.shape}.")

    def opened(t: Array, x: Array, reads: Array | None) -> tuple[list[Array], Array]:
        places: list[Array] = []

        def read(points: Array) -> Array:
            first = sum(map(len, places))
            places.append(points.reshape(-1, q))
            if reads is None:
                return jnp.zeros((*points.shape[:-1], p))
            return reads[first : first + len(places[-1])].reshape(*points.shape[:-1], p)

        closed = jax.make_jaxpr(whole)(t, x.reshape(state))
        (result,) = _inline(closed.jaxpr, [*closed.consts, t, x.reshape(state)], read)
        return places or [x[None]], jnp.broadcast_to(result, value).reshape(p)

    calls = jax.eval_shape(lambda: opened(jnp.zeros(()), jnp.zeros(q), None)[0])
    shapes = (), (q,), (sum(call.shape[0] for call in calls), p)
    places = trace("rule", lambda *args: jnp.concatenate(opened(*args)[0]), *shapes)
    result = trace("rule", lambda *args: opened(*args)[1], *shapes)
    return Event(events.times, places, result, len(calls) if places.degree(2) else 1)


def _no_derivative(*args: Any, **options: Any) -> None:
    raise TypeError("`u` has no derivative inside a rule. Take a difference of its values")


# Stands for Y while a rule is traced, so that `u` may be called under `vmap`, `cond` or `jit`.
_read = Primitive("read_solution")
_read.def_abstract_eval(lambda x, size: x.update(shape=(*x.shape[:-1], size), weak_type=False))
ad.primitive_jvps[_read] = _no_derivative
batching.primitive_batchers[_read] = lambda args, axes, size: (
    _read.bind(jnp.moveaxis(args[0], axes[0], 0), size=size),
    0,
)


def _reads(params: dict[str, Any]) -> bool:
    inner = (eqn for jaxpr in jaxprs_in_params(params) for eqn in jaxpr.eqns)
    return any(eqn.primitive is _read or _reads(eqn.params) for eqn in inner)


def _inline(jaxpr: Jaxpr, inputs: Sequence[Any], read: Callable[[Array], Array]) -> list[Any]:
    """Evaluate a program, with every read of the solution brought to the top and made by `read`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    value_of = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]

    def call(inner: Any, args: list[Any]) -> list[Any]:
        return _inline(getattr(inner, "jaxpr", inner), [*getattr(inner, "consts", ()), *args], read)

    for eqn in jaxpr.eqns:
        args, params = [value_of(atom) for atom in eqn.invars], eqn.params
        if eqn.primitive is _read:
            results = [read(args[0])]
        elif not _reads(params):
            variables = {a: value_of(a) for a in eqn.invars if not isinstance(a, Literal)}
            alone = jaxpr.replace(
                constvars=[], invars=[*variables], eqns=[eqn], outvars=eqn.outvars
            )
            results = jax.core.eval_jaxpr(alone, (), *variables.values())
        elif "branches" in params:
            branches = (call(branch, args[1:]) for branch in params["branches"])
            results = [lax.select_n(args[0], *cases) for cases in zip(*branches, strict=True)]
        elif "jaxpr" in params and "length" not in params:
            results = call(params["jaxpr"], args)
        else:
            raise TypeError(
                f"`rule` calls `u` inside `{eqn.primitive.name}`. Call it beforehand, on an array "
                "of all the points."
            )
        known.update(zip(eqn.outvars, results, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]
