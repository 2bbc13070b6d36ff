"""`Cloud` on problems with many states.

    python -m benchmarks.many_dimensions [published manufactured order errors growth peers]

Each part takes minutes on two cores. Times include compilation unless they are called warm.
"""

import dataclasses
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr
from scipy.special import factorial

import fbsde_jax as fj
from tests.many_states import largest, manufactured, merton_basket

jax.config.update("jax_enable_x64", True)


def row(*cells):
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def timed(problem, x0, steps, points=None, seed=0):
    start = time.perf_counter()
    solution = fj.solve(problem, fj.Cloud(x0, points, key=jax.random.key(seed)), steps)
    return solution, float(solution.y(x0)), time.perf_counter() - start


def default_risk(t, x, y, z, gamma):
    return -(jnp.clip(0.2 - 0.009 * (y - 50), 0.02, 0.2) / 3 + 0.02) * y


def prices(terminal, drift=0.02, **rest):
    """Independent prices with a volatility of 20%."""
    dynamics = {"drift": lambda t, x: drift * x, "diffusion": lambda t, x: 0.2 * jnp.diag(x)}
    return fj.FBSDE(
        terminal=terminal, **{"horizon": 1.0, "generator": default_risk, **dynamics, **rest}
    )


def published():
    """Han, Jentzen and E; Becker, Cheridito and Jentzen's intervals; Gnoatto et al.'s baskets."""
    control = fj.FBSDE(
        terminal=lambda x: jnp.log((1 + x @ x) / 2),
        horizon=1.0,
        diffusion=np.sqrt(2) * np.eye(100),
        generator=lambda t, x, y, z, gamma: -z @ z / 2,
    )
    call = lambda x: jnp.maximum(x.max() - 100, 0)
    dates = {"obstacle": lambda t, x: call(x), "exercise_times": np.arange(1, 10) / 3}
    bermudan = prices(call, -0.05, horizon=3.0, generator=lambda t, x, y, z, g: -0.05 * y, **dates)
    cases = [
        ("Least of 100", prices(jnp.min), np.full(100, 100.0), 57.3, "generator"),
        ("HJB", control, np.zeros(100), 4.59016172, "generator"),
        ("Bermudan, 90", bermudan, np.full(5, 90.0), 16.6405, "generator"),
        ("Bermudan, 100", bermudan, np.full(5, 100.0), 26.156, "generator"),
        ("Bermudan, 110", bermudan, np.full(5, 110.0), 36.767, "generator"),
        ("Merton, 5", merton_basket(5), np.ones(5), 0.1673876, "jumps"),
        ("Merton, 25", merton_basket(25), np.ones(25), 0.1457218, "jumps"),
    ]
    header("Case", "Y", "Off by, %", "`error`, %", "Seconds", "Without", "Then off by, %")
    for name, problem, x0, exact, part in cases:
        solution, y, seconds = timed(problem, x0, 18)
        without = timed(dataclasses.replace(problem, **{part: None}), x0, 18, 2**13)[1]
        percent = 100 * np.array([y - exact, solution.error, without - exact]) / exact
        row(name, f"{y:.6g}", *percent[:2], seconds, part, percent[2])


def misses(case, solution):
    """For Y, Z and Γ at x0: the errors, their estimates and the exact values."""
    exact = zip(("y", "z", "gamma"), case.exact(0.0, case.x0), strict=True)
    read = lambda name: np.asarray(getattr(solution, name)(case.x0))
    estimate = lambda name: np.asarray(solution.estimate(case.x0, field=name))
    return [(abs(read(name) - value), estimate(name), value) for name, value in exact]


def manufactured_problems():
    cases = [
        ("Waves, 5", manufactured(5), 16),
        ("Waves, 20", manufactured(20), 16),
        ("Waves, 100, constant coefficients", manufactured(100, varying=False), 16),
        ("Waves, 100", manufactured(100), 16),
        ("Largest of 10, with jumps", largest(10, 0.3, 5.0), 16),
        ("Largest of 50", largest(50, 1.0), 8),
    ]
    header("Problem", "Y, %", "Z, %", "Γ, %", "Seconds for Y", "More for Z and Γ")
    norm = np.linalg.norm
    for name, case, steps in cases:
        solution, _, seconds = timed(case.problem, case.x0, steps)
        start = time.perf_counter()
        cells = [
            f"{100 * norm(off) / size:.2g} ({100 * norm(estimate) / size:.2g})" if size else ""
            for off, estimate, size in ((*pair, norm(v)) for *pair, v in misses(case, solution))
        ]
        row(name, *cells, seconds, time.perf_counter() - start)


def order():
    header("Steps, with 2 states", "Y less the exact value", "Y less a grid's")
    problem, x0, exact = manufactured(2)
    on_grid = float(fj.solve(problem, fj.Grid([-5, -5], [5, 5], 48), 32).y(x0))
    for steps in (2, 4, 8):
        y = timed(problem, x0, steps)[1]
        row(steps, y - exact(0.0, x0)[0], y - on_grid)


def errors():
    """Z counts as within its estimate only if all its entries are."""
    cases = {
        "Waves, 5": manufactured(5),
        "Waves, 20": manufactured(20),
        "Waves, 100": manufactured(100),
        "Largest of 10, with jumps": largest(10, 0.3, 5.0),
        "Largest of 50": largest(50, 1.0),
    }
    header("Problem", "Y", "Z", "Γ")
    for name, case in cases.items():
        found = [misses(case, timed(case.problem, case.x0, 8, 2**11, key)[0]) for key in range(40)]
        cells = []
        for field in zip(*found, strict=True):
            ratios = np.array([np.max(off / estimate) for off, estimate, v in field if np.any(v)])
            cells.append(f"{np.sum(ratios < 1)} ({ratios.max():.2f})" if ratios.size else "")
        row(name, *cells)


def growth():
    header("States", "Points", "Warm seconds", "Peak GB so far")
    for states, points in ((10, 2**12), (10, 10 * 2**12), (100, 10 * 2**12)):
        arguments = prices(jnp.mean), np.full(states, 60.0), 16, points
        seconds = [timed(*arguments)[2] for _ in range(2)][1]
        row(states, points, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def moved(key, x, span, intensity):
    """An exact step of the prices, which all fall by a tenth at each jump. The peers use it."""
    normals, mean = jax.random.normal(key, (len(x) + 1,), x.dtype), intensity * span
    # By inversion, since JAX's Poisson sampler is a loop that is slow to compile.
    chances = jnp.exp(-mean) * mean ** np.arange(9) / factorial(np.arange(9))
    jumps = jnp.sum(jnp.cumsum(chances) < ndtr(normals[0])) if intensity else 0
    return x * jnp.exp(0.2 * jnp.sqrt(span) * normals[1:] + 0.1 * mean) * 0.9**jumps


def picard(terminal, x0, intensity, setting):
    """Multilevel Picard iteration with these levels and base, as a function of a key.

    Each level takes all its samples as one batch, which keeps the program small.
    """
    (levels, base), f = setting, lambda y: default_risk(0, 0, y, 0, 0)

    def u(level, t, x, key):
        def onward(count, key, spans):
            starts = jnp.repeat(x, count, axis=0)
            return jax.vmap(moved, (0, 0, 0, None))(
                jax.random.split(key, len(starts)), starts, spans, intensity
            )

        keys, mean = jax.random.split(key, (level, 4)), lambda v: v.reshape(len(x), -1).mean(axis=1)
        count = base**level
        value = mean(jax.vmap(terminal)(onward(count, keys[0, 0], jnp.repeat(1 - t, count))))
        for lower in range(1, level):  # f(0) = 0, so the lowest level adds nothing.
            starts = jnp.repeat(t, count := base ** (level - lower))
            spans = (1 - starts) * jax.random.uniform(keys[lower, 0], starts.shape)
            later = starts + spans, onward(count, keys[lower, 1], spans)
            coarse = f(u(lower - 1, *later, keys[lower, 2])) if lower > 1 else 0
            value += (1 - t) * mean(f(u(lower, *later, keys[lower, 3])) - coarse)
        return value

    run = jax.jit(u, static_argnums=0)  # Given t and x as constants, XLA would spend long on them.
    return lambda key: run(levels, np.zeros(1, np.float32), x0[None], key)[0]


def deep_bsde(terminal, x0, intensity, iterations, steps=10, batch=64, width=32):
    """Han, Jentzen and E's method as a function of a key.

    It has one network for all times, a warm start for Y, and the midpoint rule for the generator.
    """
    h, f = 1 / steps, lambda y: default_risk(0, 0, y, 0, 0)

    def miss(parameters, key):
        y, first, second = parameters

        def step(state, item):
            (x, y), (t, key) = state, item
            slopes = jax.nn.relu(jnp.append(5 * jnp.log(x / x0), t) @ first) @ second / len(x0)
            later = moved(key, x, h, intensity)
            gain = slopes @ (later - np.exp(0.02 * h).item() * x)
            return (later, y - h * f(y - h / 2 * f(y) + gain / 2) + gain), None

        items = h * jnp.arange(steps, dtype=x0.dtype), jax.random.split(key, steps)
        x, y = jax.lax.scan(step, (x0, y), items)[0]
        return (y - terminal(x)) ** 2

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, iterations))
    loss = lambda p, key: jax.vmap(miss, (None, 0))(p, jax.random.split(key, batch)).mean()

    def train(state, key):
        updates, moments = optimiser.update(jax.grad(loss)(state[0], key), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    def run(key):
        keys = jax.random.split(key, 3)
        first = jax.random.normal(keys[0], (len(x0) + 1, width), x0.dtype) / 10
        draws = jax.vmap(lambda key: terminal(moved(key, x0, 1.0, intensity)))
        start = draws(jax.random.split(keys[1], batch)).mean(), first, 0 * first[1:].T
        state = start, optimiser.init(start)
        return jax.lax.scan(train, state, jax.random.split(keys[2], iterations))[0][0][0]

    return jax.jit(run)


def peers():
    """The peers get float32 and exact paths and XLA's own generator, which compiles quickest."""
    geometric = lambda x: jnp.exp(jnp.log(x).mean())
    fall = fj.Discrete([np.log(0.9)], [1.0])
    jumps = fj.Jumps(1.0, fall, lambda t, x, e: x * jnp.expm1(e))
    reduced = fj.FBSDE(  # For the logarithm of the geometric mean.
        terminal=jnp.exp,
        horizon=1.0,
        drift=0.1,
        diffusion=0.02,
        jumps=fj.Jumps(1.0, fall, compensated=False),
        generator=default_risk,
    )
    with_jumps = float(fj.solve(reduced, fj.Grid(2.5, 5.0, 1024), 128).y(np.log(65.0)))
    cases = [
        ("Least of 100", jnp.min, 100.0, 0.0, 57.3),
        ("Geometric mean of 100, with jumps", geometric, 65.0, 1.0, with_jumps),
    ]
    header("Problem", "Method", "Setting", "RMS error, %", "First call, s", "Warm, s")
    ladders = {picard: [(3, 16), (4, 8), (4, 16)], deep_bsde: [500, 2000, 8000]}
    for name, terminal, spot, intensity, exact in cases:
        x0 = np.full(100, spot)
        problem = prices(terminal, jumps=jumps if intensity else None)
        for points in (2**12, 2**15):
            value = lambda seed, p=problem, x=x0, n=points: timed(p, x, 8, n, seed)[1]
            row(name, "Cloud", points, *over_keys(value, exact))
        for method, setting in ((m, each) for m, ladder in ladders.items() for each in ladder):
            with jax.enable_x64(False):
                run = method(terminal, jnp.asarray(x0), intensity, setting)
                value = lambda seed, run=run: float(run(jax.random.key(seed, impl="rbg")))
                row(name, method.__name__, setting, *over_keys(value, exact))


def over_keys(value, exact, keys=4):
    """The error in per cent, and the seconds of the first call and of the quickest."""
    errors, seconds = [], []
    for seed in range(keys):
        start = time.perf_counter()
        errors.append(value(seed) / exact - 1)
        seconds.append(time.perf_counter() - start)
    return 100 * np.sqrt(np.mean(np.square(errors))), seconds[0], min(seconds)


if __name__ == "__main__":
    parts = {"published": published, "manufactured": manufactured_problems, "errors": errors}
    parts |= {"order": order, "growth": growth, "peers": peers}
    for name in sys.argv[1:] or ["published"]:
        parts[name]()
