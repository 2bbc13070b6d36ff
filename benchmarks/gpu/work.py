"""The work that is timed. To add some, write a function from a size to a `Task`, and list it."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import fbsde_jax as fj
from fbsde_jax import finance

from ..batches import work as batches
from ..batches.references import POINTS
from . import puts

_JUDGED = 50  # The first rows of a checked batch, whose error is measured.


class Task(NamedTuple):
    run: Callable[[], Any]
    error: Callable[[np.ndarray], float]  # Of what `run` gives, against an independent answer.
    setting: str


class Work(NamedTuple):
    name: str
    build: Callable[[int], Task]  # It goes to a worker, so it must pickle.
    unit: str
    small: tuple[int, ...]
    full: tuple[int, ...]  # Several sizes must cost in proportion, or less.
    host_only: bool = False
    needs: str | None = None  # A package.

    def sizes(self, scale):
        return list({"full": self.full, "small": self.small, "smallest": self.small[:1]}[scale])

    def missing(self):
        return self.needs if self.needs and not importlib.util.find_spec(self.needs) else None


def _task(function, argument, right, setting):
    compiled = jax.jit(function)
    return Task(lambda: compiled(argument), lambda result: abs(result - right).max(), setting)


def _setting(solver):
    points = " x ".join(map(str, solver.grid.shape))
    scheme = type(solver.scheme).__name__
    return f"{scheme}, {points} points, {solver.steps} steps, order {solver.order}"


def _example_1(solve, setting, gradient):
    """Y at 0.5, of the problem moved along x. The gradient is in that shift, so it is Z."""
    problem, exact = fj.examples.example_1()

    def value(shift):
        generator = lambda t, x, *fields: problem.generator(t, x + shift, *fields)
        terminal = lambda x: problem.terminal(x + shift)
        return solve(dataclasses.replace(problem, generator=generator, terminal=terminal)).y(0.5)

    y, z, _ = map(float, exact(0.0, 0.5))
    return _task(jax.grad(value) if gradient else value, 0.0, z if gradient else y, setting)


def example_1_by_the_paper(points, gradient=False):
    grid, steps = fj.Grid(-np.pi, np.pi, points, periodic=True), points // 4
    solve = lambda problem: fj.solve(problem, grid, steps, scheme=fj.TensorScheme())
    return _example_1(solve, f"TensorScheme, {steps} steps", gradient)


def example_1_by_default(digits, gradient=False):
    solver = fj.tune(fj.examples.example_1().problem, (0.0, 1.0), 10.0**-digits)
    return _example_1(solver, _setting(solver), gradient)


def bates(digits):
    """A European put on a grid in both states, against the characteristic function."""
    model = lambda xi: finance.Bates(0.04, 2.0, 0.04, xi, -0.5, 0.2, -0.5, 0.4, rate=0.03)
    put, spots = finance.European("put", 100.0, 0.5), np.array([90.0, 100.0, 110.0])
    x = np.column_stack([np.log(spots), np.full(3, 0.04)])
    solver = fj.tune(finance.problem(model(0.25), put), (x[0], x[-1]), 10.0**-digits)
    right = np.asarray(finance.price(model(0.25), put, spots, tol=1e-7))
    return _task(
        lambda xi: solver(finance.problem(model(xi), put)).y(x), 0.25, right, _setting(solver)
    )


def three_states(points):
    """A nonlinear problem with jumps, made to have the solution sin(t + x₀ + x₁ + x₂)."""
    sigma, cov = np.array([[0.5, 0.1, 0], [0.2, 0.4, 0], [0, 0.1, 0.3]]), 0.02 * np.eye(3) + 0.01
    loadings, damping = sigma.sum(axis=0), np.expm1(-cov.sum() / 2)
    nonlinear = lambda y, z, gamma: -0.2 * jnp.sin(y) + 0.1 * jnp.tanh(z.sum()) + gamma**2
    grid, steps = fj.Grid([-np.pi] * 3, [np.pi] * 3, points, periodic=True), points // 2

    def value(intensity):
        def generator(t, x, *fields):
            sine, cosine = jnp.sin(t + x.sum()), jnp.cos(t + x.sum())
            gamma = intensity * damping * sine
            change = cosine - loadings @ loadings / 2 * sine + gamma
            return nonlinear(*fields) - nonlinear(sine, cosine * loadings, gamma) - change

        problem = fj.FBSDE(
            diffusion=sigma,
            jumps=fj.Jumps(intensity, fj.MultivariateNormal(np.zeros(3), cov)),
            generator=generator,
            terminal=lambda x: jnp.sin(1 + x.sum()),
            horizon=1.0,
        )
        return fj.solve(problem, grid, steps).y(np.full(3, 0.2))

    return _task(value, 1.0, np.sin(0.6), f"the default scheme, {steps} steps")


def cloud(states):
    """Han, Jentzen and E's HJB equation, against the Cole–Hopf transform."""
    x0, paths, steps = np.zeros(states), 512 * min(states, 64), min(states, 16)

    def value(horizon):
        problem = fj.FBSDE(
            diffusion=np.sqrt(2) * np.eye(states),
            generator=lambda t, x, y, z, gamma: -z @ z / 2,
            terminal=lambda x: jnp.log((1 + x @ x) / 2),
            horizon=horizon,
        )
        return fj.solve(problem, fj.Cloud(x0, paths, key=jax.random.key(0)), steps).y(x0)

    right = -np.log(stats.chi2(states).expect(lambda square: 2 / (1 + 2 * square)))
    return _task(value, 1.0, right, f"{paths} paths, {steps} steps")


def _table_task(run, table, reference, setting):
    rows = puts.sample(len(table))
    return Task(run, lambda result: abs(result[rows] - reference(table[rows])).max(), setting)


def _american(spot, sigma, rate, dividend, maturity):
    model = finance.BlackScholes(sigma, rate=rate, dividend=dividend)
    return model, finance.American("put", puts.STRIKE, maturity), spot


def checked_table(rows, name):
    """`finance.price` at its defaults, which searches until each row meets 1e-4."""
    table, right = batches.TABLES[name](rows), batches.TABLES[name].answer(min(rows, _JUDGED))[0]
    error = lambda result: abs(result[: len(right)] - right).max()
    return Task(lambda: finance.price(*table, progress=False), error, "to 1e-4, checked")


def nonlinear_batch(rows):
    params, right = batches.NONLINEAR(rows), batches.NONLINEAR.answer(min(rows, _JUDGED))[0]
    run = lambda: fj.solve_batch(batches.family, params, POINTS, 1e-6, progress=False).y
    return Task(run, lambda result: abs(result[: len(right)] - right).max(), "to 1e-6, checked")


@functools.cache
def _mapped_puts():
    """`fj.sweep` would do, but it traces at every call, which would hide the device's time."""
    *terms, _ = _american(*np.mean(list(puts.RANGES.values()), axis=1))
    solver = fj.tune(finance.problem(*terms), tuple(np.log(puts.RANGES["spot"])), 1e-3)

    def price(row):
        *terms, spot = _american(*row)
        return solver(finance.problem(*terms), check=False).y(jnp.log(spot))

    mapped = jax.vmap(jax.grad(price))
    if jax.default_backend() == "cpu":
        mesh, split = Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.jit(mapped), f"{_setting(solver)}, unchecked"


def mapped_gradients(rows):
    """One setting, tuned to 1e-3 on the middle put, mapped over all. Nothing checks the rows."""
    (mapped, setting), table = _mapped_puts(), puts.table(rows)
    # On a CPU it fits the caches, and one program serves every size.
    chunk = 8 * jax.device_count() if jax.default_backend() == "cpu" else min(rows, 1000)
    chunks = np.resize(table, (-(-rows // chunk), chunk, table.shape[1]))

    def run():
        results = np.concatenate([mapped(each) for each in chunks])
        return results[:, 1]  # Of five derivatives, vega is checked.

    return _table_task(run, table, puts.vegas, setting)


def numba_table(rows, digits):
    """Its setting is chosen with the answers at hand, and the search is part of the set-up."""
    from . import numba_puts

    table = puts.table(rows)
    sample = table[puts.sample(rows)]
    points, steps = numba_puts.cheapest_setting(sample, puts.values(sample), 10.0**-digits)
    run = lambda: numba_puts.prices(table, points, steps)
    return _table_task(run, table, puts.values, f"{points} points, {steps} steps, unchecked")


def _and_gradient(name, build, *rest):
    gradient = functools.partial(build, gradient=True)
    return Work(name, build, *rest), Work(f"{name}, gradient", gradient, *rest)


def _table(name):
    build, needs = functools.partial(checked_table, name=name), "numba"  # For the answers.
    return Work(f"A table of {name}", build, "rows", _FEW, _ROWS, needs=needs)


def _numba(digits):
    build = functools.partial(numba_table, digits=digits)
    return Work(f"Americans in Numba, to 1e-{digits}", build, "rows", _FEW, _ROWS, True, "numba")


_FEW, _ROWS = (4, 80), (1000, 10_000, 100_000)
# The groups run in this order, and share the time equally. In each, list the slow to compile first.
GROUPS = {
    "Batches": [
        *map(_table, batches.TABLES),
        Work("Nonlinear problems by solve_batch", nonlinear_batch, "members", _FEW, _ROWS),
        Work("Gradients of Americans at one setting", mapped_gradients, "rows", _FEW, _ROWS),
        _numba(3),
        _numba(4),
    ],
    "Single problems": [
        Work("Cloud", cloud, "states", (4,), (100,)),
        Work("Bates in two states", bates, "digits", (2,), (4,)),
        Work("Three states", three_states, "points an axis", (16,), (128,)),
        *_and_gradient("Example 1 by the paper", example_1_by_the_paper, "points", (64,), (1024,)),
        *_and_gradient("Example 1 by default", example_1_by_default, "digits", (3,), (8,)),
    ],
}
