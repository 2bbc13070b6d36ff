"""An explicit monotone scheme in one state, which shares nothing with the library.

Each new value is an increasing function of the old ones, so by the theorem of Barles and
Souganidis it converges to the viscosity solution, however rough the problem. Where drift outweighs
noise that takes upwind slopes, whose order is 1. They and the jumps get corrections of higher
order, cut off at a bound that vanishes with the spacing, so the theorem still holds (Froese and
Oberman, 2013). It runs on three grids, for `answers.settle` to extrapolate and to bound its error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from .draw import Numbers
from .equation import Posed

_SIZES = 16384, 8192, 4096, 2048, 1024, 512  # The most nodes that the work allows are taken.
_WORK = 2e8  # Nodes × steps × the cost of a node, on the finest grid.
_COURANT = 0.85  # The step, over the longest that is monotone.
_FEWEST_STEPS = 128  # On the coarsest grid. They keep the generator's own rates monotone too.
_FILTER = 100  # A slope is corrected by at most this times √spacing, in units of `Posed.length`.
_CELL = (np.arange(8) - 3.5) / 8  # Data are averaged over these points of each cell.


class Plan(NamedTuple):
    """The three grids. All have `size` nodes, so that one program serves them."""

    size: int
    spacing: float  # Of the coarsest. Each of the others has half that of the one before.
    span: tuple[float, float]  # What the finest must cover.
    steps: int  # On the coarsest.
    factor: int  # By which the steps grow from grid to grid.


class Mesh(NamedTuple):
    nodes: jax.Array
    places: jax.Array  # The nodes, held within a span. Data are read here.
    spacing: float
    coarsest: float
    landing: jax.Array  # The Fourier transform of the chances to land so many nodes away.
    blur: float  # The variance that landing on nodes adds to a jump, in cells squared.
    largest_correction: float


class Monotone:
    """Solves `pose(numbers)` for any numbers."""

    def __init__(
        self, pose: Callable[[Numbers], Posed], numbers: Numbers, work: float = _WORK
    ) -> None:
        self._pose = pose
        for name in ("_speeds", "_terminal", "_advance", "_event", "_exercise"):
            setattr(self, name, jax.jit(getattr(self, name)))
        plans = (self.plan(numbers, size) for size in _SIZES)
        self._size = next((p.size for p in plans if self._work(numbers, p) < work), _SIZES[-1])

    def plan(self, numbers: Numbers, size: int | None = None) -> Plan:
        posed, size = self._pose(numbers), size or self._size
        equation, reach = posed.equation, posed.reach()
        lower, upper = posed.points[0] - reach, posed.points[-1] + reach
        if equation.sides:
            landing = posed.length + (8 * equation.law.scale if equation.law else 0)
            lower = max(lower, min(equation.sides.lower, posed.points[0]) - landing)
            upper = min(upper, equation.sides.upper + landing)
        # A whole number of cells to half a length puts the sides and the data's jumps on nodes.
        cells = posed.length / 2 / (4 * (upper - lower) / (size - 8))
        spacing = posed.length / 2 / (np.floor(cells) if cells >= 1 else cells)

        edges = self._knots(equation)
        x = np.linspace(*_widened((lower, upper)), 256)
        times = np.linspace(edges[:-1], edges[1:], 5)[1:-1].ravel()
        variance, speed, intensity = map(float, self._speeds(numbers, times, x))
        factor = 4 if variance > speed * spacing / 2 else 2
        needed = [
            equation.horizon
            * (variance / h**2 + 2 * speed / h + intensity)
            / _COURANT
            / factor**level
            for level, h in enumerate(spacing / np.array([1, 2, 4]))
        ]
        return Plan(size, spacing, (lower, upper), int(max(*needed, _FEWEST_STEPS)) + 1, factor)

    def levels(self, numbers: Numbers, plan: Plan) -> list[np.ndarray]:
        """Y at the points, from each of the three grids."""
        return [self._solve(numbers, plan, level) for level in range(3)]

    def _work(self, numbers: Numbers, plan: Plan) -> float:
        equation = self._pose(numbers).equation
        per_node = 4 + 2 * len(equation.controls or ()) + (8 if equation.law else 0)
        return plan.size * plan.steps * plan.factor**2 * per_node

    @staticmethod
    def _knots(equation) -> np.ndarray:
        dates = (times for times in (equation.dates, equation.exercise_times) if times is not None)
        return np.unique(np.concatenate([[0, equation.horizon], equation.switches, *dates]))

    def _solve(self, numbers: Numbers, plan: Plan, level: int) -> np.ndarray:
        posed = self._pose(numbers)
        equation, mesh = posed.equation, _mesh(posed, plan, level)
        u = self._terminal(numbers, mesh)
        knots = self._knots(equation)
        for start, end in zip(knots[-2::-1], knots[:0:-1], strict=True):
            steps = max(4, int(np.ceil(plan.steps * (end - start) / equation.horizon)))
            u = self._advance(numbers, mesh, u, start, end, steps * plan.factor**level)
            if equation.rule and start in equation.dates:
                u = self._event(numbers, mesh, u, start)
            if equation.exercise_times is not None and start in equation.exercise_times:
                u = self._exercise(numbers, mesh, u, start)
        inside = np.asarray(_inside(equation, mesh.nodes, mesh.spacing))
        return CubicSpline(np.asarray(mesh.nodes)[inside], np.asarray(u)[inside])(posed.points)

    def _speeds(self, numbers: Numbers, times: jax.Array, x: jax.Array) -> tuple[jax.Array, ...]:
        """The largest σ², |b| and λ."""
        equation = self._pose(numbers).equation
        controls = jnp.array(equation.controls or [0.0])

        def at(t, x, y, a):
            drift, noise, intensity = _coefficients(equation, t, x, equation.terminal(x) + y, a)
            return jnp.array([noise**2, abs(drift), intensity])

        samples = (
            axis.ravel() for axis in jnp.meshgrid(times, x, jnp.array([-1.0, 1.0]), controls)
        )
        return tuple(jax.vmap(at)(*samples).max(axis=0))

    def _terminal(self, numbers: Numbers, mesh: Mesh) -> jax.Array:
        equation = self._pose(numbers).equation
        return _held(equation, mesh, equation.horizon, _averaged(equation.terminal, mesh))

    def _event(self, numbers: Numbers, mesh: Mesh, u: jax.Array, t: float) -> jax.Array:
        equation = self._pose(numbers).equation

        bends = jnp.diff(_padded(u, 1), 2, axis=0)

        def later(x):
            position = jnp.clip((x - mesh.nodes[0]) / mesh.spacing, 0, len(u) - 2)
            cell, share = position.astype(int), position % 1
            bend = _correction(bends[cell], bends[cell + 1], mesh.largest_correction * mesh.spacing)
            value = (1 - share) * u[cell] + share * u[cell + 1] - share * (1 - share) * bend
            if not equation.sides:
                return value
            return jnp.where(_inside(equation, x, 0), value, equation.sides.value(t, x))

        return _held(equation, mesh, t, _averaged(lambda x: equation.rule(t, x, later), mesh))

    def _exercise(self, numbers: Numbers, mesh: Mesh, u: jax.Array, t: float) -> jax.Array:
        equation = self._pose(numbers).equation
        return _held(equation._replace(exercise_times=None), mesh, t, u)

    def _advance(
        self, numbers: Numbers, mesh: Mesh, u: jax.Array, start: float, end: float, steps: int
    ) -> jax.Array:
        equation, dt = self._pose(numbers).equation, (end - start) / steps

        def step(n, u):
            # Heun's method is a mean of Euler steps, so it is as monotone as they are.
            # Coefficients are read within the step, where they do not switch.
            t = end - (n + 1) * dt
            euler = lambda u: u + dt * _rate(equation, mesh, t + dt / 2, u)
            return _held(equation, mesh, t, (u + euler(_held(equation, mesh, t, euler(u)))) / 2)

        return jax.lax.fori_loop(0, steps, step, u)


def _widened(span: tuple[float, float]) -> tuple[float, float]:
    margin = (span[1] - span[0]) / 8
    return span[0] - margin, span[1] + margin


def _mesh(posed: Posed, plan: Plan, level: int) -> Mesh:
    """The coarser grids read data from further out, so that the levels also show truncation."""
    equation, spacing, size = posed.equation, plan.spacing / 2**level, plan.size
    nodes = spacing * (np.round(np.mean(plan.span) / spacing) + np.arange(size) - size // 2)
    places = np.clip(nodes, *(plan.span if level == 2 else _widened(plan.span)))
    chances, blur = np.zeros(2 * size), 0.0
    if equation.law:  # Each mark is shared between the two nodes around it.
        marks, masses = equation.law.atoms
        cells, shares = np.divmod(np.clip(marks / spacing, 1 - size / 2, size / 2 - 1), 1)
        np.add.at(chances, -cells.astype(int), masses * (1 - shares))
        np.add.at(chances, -cells.astype(int) - 1, masses * shares)
        blur = np.average(shares * (1 - shares), weights=masses)
    correction = _FILTER * (spacing / posed.length) ** 0.5 / posed.length
    return Mesh(nodes, places, spacing, plan.spacing, np.fft.rfft(chances), blur, correction)


def _coefficients(equation, t, x, y, a) -> tuple:
    """The drift between jumps, the noise, and the rate of jumps from all sources."""
    drift, noise = equation.drift(t, x, y, a), equation.diffusion(t, x, y, a)
    if not equation.law:
        return drift, noise, 0.0
    intensity = equation.intensity(t, x, a)
    compensator = intensity * equation.law.mean if equation.compensated else 0.0
    return drift - compensator, noise, intensity * len(equation.law.measures)


def _padded(u: jax.Array, width: int) -> jax.Array:
    """Beyond the grid, u stays level."""
    return jnp.pad(u, [(width, width)] + [(0, 0)] * (u.ndim - 1), mode="edge")


def _rate(equation, mesh: Mesh, t: jax.Array, u: jax.Array) -> jax.Array:
    """−∂u/∂t."""
    slopes = jnp.diff(_padded(u, 2), axis=0) / mesh.spacing
    bends = jnp.diff(slopes, axis=0)
    left, right, bend = slopes[1:-2], slopes[2:-1], bends[1:-1]
    from_left = left + _correction(bend, bends[:-2], mesh.largest_correction)
    from_right = right - _correction(bend, bends[2:], mesh.largest_correction)
    jump = 0 * u
    if equation.law:
        half, sources = len(u) // 2, len(equation.law.measures)
        landed = jnp.fft.irfft(jnp.fft.rfft(_padded(u, half).T) * mesh.landing).T
        excess = mesh.blur / 2 * jnp.diff(landed, 2, axis=0)[half - 1 : 1 - half]
        bound = mesh.largest_correction * mesh.spacing
        jump = (landed[half:-half] - jnp.clip(excess, -bound, bound)) / sources - u

    def at(x, y, central, from_left, from_right, curvature, jump):
        def under(a):
            drift, noise, intensity = _coefficients(equation, t, x, y, a)
            # Upwind where the coarsest grid needs it, so that the error has one form on all three.
            upwind = jnp.where(drift > 0, from_right, from_left)
            slope = jnp.where(abs(drift) * mesh.coarsest > noise**2, upwind, central)
            gamma = intensity * jump
            linear = drift * slope + noise**2 / 2 * curvature + gamma
            return linear + equation.generator(t, x, y, noise * slope, gamma, a)

        return _best(equation, under)

    derivatives = (left + right) / 2, from_left, from_right, bend / mesh.spacing
    return jax.vmap(at)(mesh.places, u, *derivatives, jump)


def _correction(here: jax.Array, beside: jax.Array, bound: float) -> jax.Array:
    """Half a second difference, weighted to give a slope order 3. It is 0 beside a kink."""
    limits = abs(2 * here + beside) / 6, abs(here), abs(beside), bound
    return jnp.where(here * beside > 0, jnp.sign(here) * functools.reduce(jnp.minimum, limits), 0)


def _best(equation, rate: Callable) -> jax.Array:
    """The best of `rate(a)`. On an interval it must be a parabola in a, as `rough` makes it."""
    values = [rate(a) for a in equation.controls or [0.0]]
    if isinstance(equation.controls, tuple):
        middle, radius = np.mean(equation.controls), np.ptp(equation.controls) / 2
        bend = values[0] - 2 * rate(middle) + values[1]
        vertex = jnp.where(bend != 0, (values[0] - values[1]) / (2 * bend), 0)
        values.append(rate(middle + radius * jnp.clip(vertex, -1, 1)))
    return functools.reduce(jnp.maximum if equation.maximize else jnp.minimum, values)


def _averaged(function: Callable, mesh: Mesh) -> jax.Array:
    return jax.vmap(jax.vmap(function))(mesh.places[:, None] + mesh.spacing * _CELL).mean(axis=1)


def _inside(equation, x: jax.Array, spacing: float) -> jax.Array:
    lower, upper = equation.sides[:2] if equation.sides else (-np.inf, np.inf)
    return (x > lower + spacing / 2) & (x < upper - spacing / 2)


def _held(equation, mesh: Mesh, t: jax.Array, u: jax.Array) -> jax.Array:
    """u, raised to an obstacle that always applies, and at the sides' value beyond them."""

    def at(node, x, y):
        if equation.obstacle and equation.exercise_times is None:
            y = jnp.maximum(y, equation.obstacle(t, x))
        if equation.sides:
            y = jnp.where(_inside(equation, node, mesh.spacing), y, equation.sides.value(t, x))
        return y

    return jax.vmap(at)(mesh.nodes, mesh.places, u)
