"""An explicit monotone scheme in one state, which shares nothing with the library.

Each new value is an increasing function of the old ones, so by the theorem of Barles and
Souganidis it converges to the viscosity solution, however rough the problem. Where drift outweighs
noise that takes upwind slopes, whose order is 1. They and the jumps get corrections of higher
order, cut off at a bound that vanishes with the spacing, so the theorem still holds (Froese and
Oberman, 2013). It runs on three grids, for `answers.settle` to extrapolate and to bound its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from .draw import Numbers
from .equation import Equation, Posed
from .upwind import Mesh, averaged, coefficients, held, interpolant, is_inside, rate_of_change

_SIZES = 16384, 8192, 4096, 2048, 1024, 512  # The most nodes that the work allows are taken.
_WORK = 2e8  # Nodes × steps × the cost of a node, on the finest grid.
_COURANT = 0.85  # The step, over the longest that is monotone.
_FEWEST_STEPS = 128  # On the coarsest grid. They keep the generator's own rates monotone too.
_FILTER = 100  # A slope is corrected by at most this times √spacing, in units of `Posed.length`.


class Plan(NamedTuple):
    """The three grids. All have `size` nodes, so that one program serves them."""

    size: int
    spacing: float  # Of the coarsest. Each of the others has half that of the one before.
    span: tuple[float, float]  # What the finest must cover.
    steps: int  # On the coarsest.
    factor: int  # By which the steps grow from grid to grid.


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
        h = spacing / np.array([1, 2, 4])
        fastest = variance / h**2 + 2 * speed / h + intensity
        needed = equation.horizon * fastest / _COURANT / factor ** np.arange(3)
        return Plan(size, spacing, (lower, upper), int(max(*needed, _FEWEST_STEPS)) + 1, factor)

    def levels(self, numbers: Numbers, plan: Plan) -> list[np.ndarray]:
        """Y at the points, from each of the three grids."""
        return [self._solve(numbers, plan, level) for level in range(3)]

    def _work(self, numbers: Numbers, plan: Plan) -> float:
        equation = self._pose(numbers).equation
        per_node = 4 + 2 * len(equation.controls or ()) + (8 if equation.law else 0)
        return plan.size * plan.steps * plan.factor**2 * per_node

    @staticmethod
    def _knots(equation: Equation) -> np.ndarray:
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
        inside = np.asarray(is_inside(equation, mesh.nodes, mesh.spacing))
        return CubicSpline(np.asarray(mesh.nodes)[inside], np.asarray(u)[inside])(posed.points)

    def _speeds(self, numbers: Numbers, times: jax.Array, x: jax.Array) -> tuple[jax.Array, ...]:
        """The largest σ², |b| and λ."""
        equation = self._pose(numbers).equation
        controls = jnp.array(equation.controls or [0.0])

        def at(t, x, y, a):
            drift, noise, intensity = coefficients(equation, t, x, equation.terminal(x) + y, a)
            return jnp.array([noise**2, abs(drift), intensity])

        samples = jnp.meshgrid(times, x, jnp.array([-1.0, 1.0]), controls)
        return tuple(jax.vmap(at)(*map(jnp.ravel, samples)).max(axis=0))

    def _terminal(self, numbers: Numbers, mesh: Mesh) -> jax.Array:
        equation = self._pose(numbers).equation
        return held(equation, mesh, equation.horizon, averaged(equation.terminal, mesh))

    def _event(self, numbers: Numbers, mesh: Mesh, u: jax.Array, t: float) -> jax.Array:
        equation = self._pose(numbers).equation
        later = interpolant(equation, mesh, t, u)
        return held(equation, mesh, t, averaged(lambda x: equation.rule(t, x, later), mesh))

    def _exercise(self, numbers: Numbers, mesh: Mesh, u: jax.Array, t: float) -> jax.Array:
        equation = self._pose(numbers).equation
        return held(equation._replace(exercise_times=None), mesh, t, u)

    def _advance(
        self, numbers: Numbers, mesh: Mesh, u: jax.Array, start: float, end: float, steps: int
    ) -> jax.Array:
        equation, dt = self._pose(numbers).equation, (end - start) / steps

        def step(n, u):
            # Heun's method is a mean of Euler steps, so it is as monotone as they are.
            # Coefficients are read within the step, where they do not switch.
            t = end - (n + 1) * dt
            euler = lambda u: u + dt * rate_of_change(equation, mesh, t + dt / 2, u)
            return held(equation, mesh, t, (u + euler(held(equation, mesh, t, euler(u)))) / 2)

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
