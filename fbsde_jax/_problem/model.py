"""A problem checked against a state space and brought to one form for every dimension.

Here x has shape (q,), y and Γ have shape (p,), σ has shape (q, d) and z has shape (p, d). On a
grid, a last axis runs over the nodes; it has length 1 for a coefficient that is free of x.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import xp
from .._base.checks import Requirement, enforce, fresh
from .._base.lookup import nearest_value, ordered
from .._base.trees import Shape, pytree
from .._tracing.analysis import Form
from .._tracing.hidden_kinks import Tiles
from .._tracing.traced import Traced, constant, last_argument, trace
from .events import Event, Piecewise, trace_event
from .fbsde import FBSDE, Absorbing, Jumps, sources_in
from .levy import LevyMeasure
from .marks import Measure
from .own_laws import Sealed, seal

# Positions of the arguments of every coefficient and of the generator.
T, X, Y, Z, GAMMA = range(5)
_ODD_SHARE = 0.37
_TILES_IN_TIME = 509  # A prime, so that round dates do not fall between two.


class Shapes(NamedTuple):
    """The shapes of x, W and y as the user sees them."""

    state: Shape
    noise: Shape
    value: Shape


@pytree
class Term:
    """A user's function, called with the solver's shapes."""

    traced: Traced
    argument_shapes: tuple[Shape, ...] = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def __call__(self, *args: Any) -> Array:
        return self._shaped(self.traced(*self._arguments(args)))

    def degree(self, *argnums: int) -> int:
        return self.traced.degree(*argnums)

    def has_constant_slope(self, argnum: int) -> bool:
        """Whether it is a·v + g, where v is this argument, a is constant and g is free of v."""
        return self.traced.analysis.form(argnum) <= Form.CONSTANT_SLOPE

    def depends_on_axes(self, argnum: int = X) -> tuple[int, ...]:
        """The entries of x on which it may depend. For `terminal`, x is argument 0."""
        return self.traced.analysis.entries_used(argnum)

    def zeros(self) -> np.ndarray:
        """Which entries are 0 whatever the arguments, and whatever its traced numbers."""
        zeros = self.traced.zeros()
        return zeros.reshape(self.shape) if zeros.ndim else np.broadcast_to(zeros, self.shape)

    def branches(self, *argnums: int, free_of: tuple[int, ...] = ()) -> bool:
        return self.traced.branches(*argnums, free_of=free_of)

    def hides_kinks(self, *argnums: int) -> bool:
        return self.traced.hides_kinks(*argnums)

    def searched(self, argnum: int, tiles: Tiles) -> "Term":
        return dataclasses.replace(self, traced=self.traced.searched(argnum, tiles))

    def staged(self, argnum: int, *args: Any) -> Callable[[Array], Array]:
        rest = self.traced.staged(argnum, *self._arguments(args))
        return lambda arg: self._shaped(rest(arg.reshape(self.argument_shapes[argnum])))

    def switches(self, *args: Any, **selection: Any) -> Array:
        return self.traced.switches(*self._arguments(args), **selection)

    def leading_switches(self, *leading: Any) -> Array:
        """The switches in t, given (t,), or in x, given (t, x), that no later argument moves."""
        later = [np.zeros(shape) for shape in self.argument_shapes[len(leading) :]]
        last = len(leading) - 1
        return self.switches(*leading, *later, of=(last,), free_of=self._after(last))

    def kinks_depend_on(self, argnum: int) -> tuple[int, ...]:
        """The entries of t or of x on which `leading_switches(t, x)` depends."""
        analysis = self.traced.analysis
        return analysis.entries_used(argnum, analysis.kinks((X,), self._after(X)))

    def may_jump(self) -> bool:
        """Whether any of those switches may be at more than a kink."""
        return any(kink.may_jump for kink, _ in self.traced.analysis.kinks((X,), self._after(X)))

    def kinked_summand(self) -> Callable[[Array], Array] | None:
        """g, if this is g(x) plus a function in which no such switch plays a part."""
        analysis, traced = self.traced.analysis, self.traced
        if (summand := analysis.summand(X, analysis.kinks((X,), self._after(X)))) is None:
            return None
        t, _, *later = map(np.zeros, self.argument_shapes)
        return lambda x: self._shaped(summand(traced.inputs(self._arguments((t, x, *later)))))

    def on(self, t: Any, points: Array, *rest: Array) -> Array:
        """The values of a function of (t, x, ...) at points of shape (q, N)."""
        if not self.degree(X):
            points = points[:, :1]
        return jax.vmap(lambda x: self(t, x, *rest), -1, -1)(points)

    def _after(self, argnum: int) -> tuple[int, ...]:
        return tuple(range(argnum + 1, len(self.argument_shapes)))

    def _shaped(self, value: Array) -> Array:
        return value.reshape(self.shape) if value.ndim else jnp.broadcast_to(value, self.shape)

    def _arguments(self, args: tuple[Any, ...]) -> list[Array]:
        return [jnp.reshape(*pair) for pair in zip(args, self.argument_shapes, strict=True)]


@pytree
class JumpModel:
    intensity: Term
    law: Sealed
    size: Term
    weight: Term
    compensated: bool = eqx.field(static=True)
    size_is_mark: bool = eqx.field(static=True)
    moving_axes: tuple[int, ...] = eqx.field(static=True)
    integrand: Term | None = None  # With one, `weight` is 0.
    listed: Any = None  # A scheme's nodes for the marks, where their count is data.

    def rate(self, t: Any, points: Array) -> Array:
        """The intensity, or NaN where it is negative, so that the solve fails."""
        rate = self.intensity.on(t, points)
        return rate + jnp.where(rate < 0, jnp.nan, 0)

    @property
    def marks(self) -> Measure:
        return self.law.open()

    @property
    def infinite(self) -> bool:
        return isinstance(self.marks, LevyMeasure)

    @property
    def plain(self) -> bool:
        """Whether the marks are the jumps, and Γ weights them all alike."""
        return self.size_is_mark and not (self.integrand or self.weight.degree(0))


@pytree
class Box:
    lower: Array
    upper: Array
    value: Term


@pytree
class Model:
    horizon: Array
    terminal: Term
    drift: Term
    diffusion: Term
    generator: Term
    jumps: tuple[JumpModel, ...]  # Independent sources.
    obstacle: Term | None
    exercise_times: Array | None
    events: tuple[Event, ...]
    box: Box | None
    undecided: list[Array]  # Conditions on traced parameters.
    shapes: Shapes = eqx.field(static=True)
    feedback: Any = None  # A `Control` or a `Coupling`. The fields above are then only typical.
    only_control: Array | None = None  # The one candidate that gave this plain model.

    @property
    def american(self) -> bool:
        """Whether an obstacle applies at all times."""
        return self.obstacle is not None and self.exercise_times is None

    @property
    def kinked(self) -> bool:
        """Whether Y may have kinks or jumps at the horizon, or at a date."""
        by_events = any(event.kinked for event in self.events)
        return self.terminal.branches(0) or self.obstacle is not None or by_events

    @property
    def keeps_kinking(self) -> bool:
        """Whether every step makes new kinks, at a free boundary or where the generator has one."""
        switches = self.feedback and self.feedback.switches(self)
        return self.american or self.generator.branches(Y, Z, GAMMA) or bool(switches)

    @property
    def forward_functions(self) -> dict[str, Term]:
        terms = {"drift": self.drift, "diffusion": self.diffusion}
        for i, jumps in enumerate(self.jumps):
            owner = f"jumps[{i}]." if len(self.jumps) > 1 else ""
            terms |= {f"{owner}intensity": jumps.intensity, f"{owner}size": jumps.size}
        return terms

    @property
    def functions(self) -> dict[str, Term]:
        """Every function of (t, x, ...), by the name that users know."""
        terms = self.forward_functions | {"generator": self.generator}
        if self.obstacle:
            terms["obstacle"] = self.obstacle
        return terms | ({"value": self.box.value} if self.box else {})

    def probes(self, size: Any, span: Any) -> dict[str, Callable[[Array, Array], Array]]:
        """The `functions` of (t, x) alone, with values for the rest that should hide no term.

        `size` is a typical value of Y, and `span` a long distance.
        """
        (p,), (_, d) = self.terminal.shape, self.diffusion.shape
        y = jnp.full(p, _ODD_SHARE * size)
        z = jnp.tile(y[:, None], d) / jnp.sqrt(self.horizon)
        later: dict[int, tuple[Array, ...]] = {id(self.generator): (y, z, y / self.horizon)}
        for jumps in self.jumps:
            marks, _ = jumps.marks.rule(3, span / 1e3, span)
            longest = jnp.argmax(abs(marks).reshape(len(marks), -1).sum(axis=1))
            later[id(jumps.size)] = (marks[longest],)
        probe = lambda term: lambda t, x: term(t, x, *later.get(id(term), ())).ravel()
        return {name: probe(term) for name, term in self.functions.items()}

    def time_switches(self, t: Any) -> Array:
        """A vector whose entries change sign at the times where any function kinks or jumps."""
        tiles = Tiles(0 * self.horizon, self.horizon, self.horizon / _TILES_IN_TIME)
        terms = (term.searched(T, tiles) for term in self.functions.values())
        return jnp.nan_to_num(jnp.concatenate([term.leading_switches(t) for term in terms]))

    @property
    def hiding(self) -> list[str]:
        """The functions that may have kinks or jumps in x which only a search can find."""
        names = [name for name, term in self.functions.items() if term.hides_kinks(X)]
        rules = any(event.value.hides_kinks(X, Y) for event in self.events)
        return ["terminal"] * self.terminal.hides_kinks(0) + names + ["rule"] * rules

    def searched(self, tiles: Tiles) -> "Model":
        """The same model, whose switches in x include the hidden ones."""

        def search(node: Any) -> Any:
            takes_x = isinstance(node, Traced) and len(node.analysis.arguments) > X
            return node.searched(X, tiles) if takes_x else node

        model = jax.tree.map(search, self, is_leaf=lambda node: isinstance(node, Traced))
        return dataclasses.replace(model, terminal=self.terminal.searched(0, tiles))

    def forward_depends_on(self, argnum: int) -> bool:
        terms = self.forward_functions.values()
        return bool(self.feedback) or any(term.degree(argnum) for term in terms)

    @property
    def dates(self) -> Array:
        """The times of exercise and of every event."""
        times = [np.zeros(0), self.exercise_times, *(event.times for event in self.events)]
        return ordered(xp.concatenate([each for each in times if each is not None]))

    @property
    def walls(self) -> tuple[Array, Array]:
        """The lower and upper sides of the box, which are infinite if there is none."""
        far: Any = np.full(math.prod(self.shapes.state), np.inf)
        return (self.box.lower, self.box.upper) if self.box else (-far, far)

    def outside(self, x: Array) -> Array:
        lower, upper = self.walls
        return ((x < lower) | (x > upper)).any(axis=-1)

    def stopping(self, t: Array, inside: Piecewise) -> Piecewise:
        """Y everywhere, from Y inside the box."""
        if (box := self.box) is None:
            return inside

        def at(x: Array) -> tuple[Array, Array]:
            value, switches = inside(x)
            value = jnp.where(self.outside(x), box.value(t, x), value)
            return value, jnp.concatenate([switches, x - box.lower, x - box.upper])

        return at

    def before(self, t: Array, after: Piecewise) -> Piecewise:
        """Y just before t, from Y just after: the events that are due, and then the obstacle."""
        for event in self.events:
            date = nearest_value(event.times, t)
            after = event.before(after, date, self.same_time(date, t), *self.terminal.shape)
        if (obstacle := self.obstacle) is None:
            return after

        def at(x: Array) -> tuple[Array, Array]:
            (value, switches), floor = after(x), obstacle(t, x)
            switches = jnp.concatenate([switches, floor - value, obstacle.switches(t, x)])
            return jnp.where(self.exercisable(t), jnp.maximum(value, floor), value), switches

        return at

    def final(self, x: Array) -> tuple[Array, Array]:
        """Y at the horizon, and a vector whose entries change sign at its kinks and jumps."""
        terminal: Piecewise = lambda x: (self.terminal(x), self.terminal.switches(x))
        after = self.stopping(self.horizon, terminal) if self.events else terminal
        return self.before(self.horizon, after)(x)

    def final_value(self, x: Array) -> Array:
        return self.final(x)[0]

    def exercisable(self, t: Array) -> Array:
        if self.exercise_times is None:
            return np.ones(np.shape(t), bool)  # type: ignore[return-value]
        return self.among(t, self.exercise_times)

    def among(self, t: Array, times: Array) -> Array:
        """`times` are `ordered`."""
        return self.same_time(t, nearest_value(times, t))

    def same_time(self, first: Any, second: Any) -> Array:
        return same_time(first, second, self.horizon)

    def valid(self) -> Array:
        """Whether the traced parameters are in range, and no function closed over a NaN."""
        is_traced = lambda node: isinstance(node, Traced)
        functions = filter(is_traced, jax.tree.leaves(self, is_traced))
        numbers = jax.tree.leaves(list(functions))
        numbers = [xp.asarray(each) for each in numbers if jnp.issubdtype(each.dtype, jnp.floating)]
        flat = [xp.ravel(each).astype(float) for each in (np.zeros(0), *numbers)]
        return xp.stack([~xp.isnan(xp.concatenate(flat)).any(), *self.undecided]).all()


def same_time(first: Any, second: Any, horizon: Array) -> Array:
    """Equality up to the rounding of times that passed through float32."""
    return abs(first - second) <= 3e-7 * horizon


@functools.singledispatch
def build_model(problem: Any, state: Shape) -> Model:
    """Trace the problem's functions on states of the given shape, and check what they return."""
    if not isinstance(problem, FBSDE):
        raise TypeError(f"`problem` must be an `FBSDE`, not {problem!r}.")
    problem = fresh(problem)
    undecided = enforce(problem.requirements())
    terminal = trace("terminal", problem.terminal, state)
    if len(terminal.shape) > 1:
        raise ValueError(f"`terminal` must return a scalar or a vector, not {terminal.shape}.")
    diffusion = _trace("diffusion", problem.diffusion, (), state)
    undecided += enforce([_diffusion_fits(problem.diffusion, diffusion.shape, state)])
    shapes = Shapes(state, diffusion.shape[len(state) :], terminal.shape)
    q, d, p = map(math.prod, shapes)
    value = shapes.value
    generator = 0.0 if problem.generator is None else problem.generator
    return Model(
        horizon=problem.horizon,
        terminal=Term(terminal, (state,), (p,)),
        drift=_term("drift", problem.drift, state, (), state),
        diffusion=Term(diffusion, ((), state), (q, d)),
        generator=_term(
            "generator", generator, value, (), state, value, value + shapes.noise, value
        ),
        jumps=tuple(_jump_model(source, state, value) for source in sources_in(problem.jumps)),
        obstacle=problem.obstacle and _term("obstacle", problem.obstacle, value, (), state),
        exercise_times=None if problem.exercise_times is None else ordered(problem.exercise_times),
        events=tuple(trace_event(each, state, value) for each in problem.events or ()),
        box=_box(problem.absorbing, shapes) if problem.absorbing else None,
        undecided=undecided,
        shapes=shapes,
    )


def _trace(name: str, coefficient: Any, *shapes: Shape) -> Traced:
    if callable(coefficient):
        return trace(name, coefficient, *shapes)
    return constant(coefficient, *shapes)


def _term(name: str, coefficient: Any, expected: Shape, *shapes: Shape) -> Term:
    """A function that must return `expected`. A bare constant serves for every component."""
    traced = _trace(name, coefficient, *shapes)
    bare = not traced.shape and (expected == (1,) or not traced.degree(*range(1, len(shapes))))
    if traced.shape != expected and not bare:
        raise ValueError(
            f"`{name}` must have shape {expected} at each point, not {traced.shape}. x has shape "
            "() on a grid given by scalars and (q,) on one given by sequences, and y has the "
            "shape of `terminal(x)`. For a batch of problems, use `jax.vmap`."
        )
    return Term(traced, shapes, (math.prod(expected),))


def _diffusion_fits(diffusion: Any, shape: Shape, state: Shape) -> Requirement:
    fits: Any = shape[: len(state)] == state and len(shape) <= len(state) + 1
    if not fits and not shape:  # A scalar could mean one noise or many, unless it is 0.
        fits = state == (1,) or (not callable(diffusion) and diffusion == 0)
    return fits, (
        f"`diffusion` must have x's shape, {state}, followed by W's shape, () or (d,), not shape "
        f"{shape}. For independent noises, use `jnp.diag`."
    )


def _jump_model(jumps: Jumps | LevyMeasure, state: Shape, value: Shape) -> JumpModel:
    if isinstance(jumps, LevyMeasure):
        jumps = Jumps(1.0, jumps)
    marks = jumps.marks
    if isinstance(marks, LevyMeasure) and marks.weight is not None:
        marks = eqx.tree_at(lambda law: law.weight, marks, None)
    law, mark = seal(marks), marks.shape
    if jumps.size is None and math.prod(mark) != math.prod(state):
        raise ValueError(
            f"`marks` have shape {mark} but x has shape {state}. Say how a mark moves x, with "
            "`Jumps(intensity, marks, size=lambda t, x, e: ...)`."
        )
    shapes, q = ((), state, mark), math.prod(state)
    if jumps.size is None:
        size = Term(last_argument(*shapes), shapes, (q,))
    else:
        size = _term("size", jumps.size, state, *shapes)
    moving = np.flatnonzero(~size.zeros()).tolist() if q > 1 else []
    weight = _term("weight", 0.0 if jumps.integrand else jumps.weight or 1.0, (), mark)
    intensity = _term("intensity", jumps.intensity, (), (), state)
    return JumpModel(
        intensity=Term(intensity.traced, intensity.argument_shapes, ()),
        law=law,
        size=size,
        weight=Term(weight.traced, weight.argument_shapes, ()),
        compensated=jumps.compensated,
        size_is_mark=jumps.size is None,
        moving_axes=tuple(moving) or (0,),
        integrand=jumps.integrand and _term("integrand", jumps.integrand, value, *shapes, value),
    )


def _box(absorbing: Absorbing, shapes: Shapes) -> Box:
    sides = absorbing.lower, absorbing.upper
    if any(side.shape not in ((), shapes.state) for side in sides):
        raise ValueError(f"The sides of `absorbing` must have x's shape, {shapes.state}.")
    lower, upper = (side + np.zeros(math.prod(shapes.state)) for side in sides)
    return Box(lower, upper, _term("value", absorbing.value, shapes.value, (), shapes.state))
