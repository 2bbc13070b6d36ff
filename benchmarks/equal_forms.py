"""A dozen problems, each written in several equal ways, and what each way costs.

python -m benchmarks.equal_forms [PART_OF_A_NAME ...]

A first answer is `tune` and one checked call, from no compiled program. A warm one is under `jit`.
"""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from benchmarks.since_release import first_and_warm

FORMS = "zero times", "functions", "reordered", "split"


@dataclasses.dataclass(frozen=True)
class Source:
    intensity: float
    marks: Any
    along: int | None = None  # With several states, the one that a scalar mark moves.


@dataclasses.dataclass(frozen=True)
class Case:
    """Coefficients are constants or functions of x alone. `others` go to `FBSDE` as they are."""

    terminal: Any
    drift: Any
    diffusion: Any
    source: Source
    x: Any = 0.0
    tol: float = 1e-4
    rate: float = 0.05
    american: bool = False
    controls: Any = None  # Factors on the diffusion.
    others: dict = dataclasses.field(default_factory=dict)

    @property
    def forms(self):
        """Those that change how it is written."""
        planar = np.ndim(self.x) > 0
        applies = {"zero times": self.source.along is not None, "reordered": planar}
        return [form for form in FORMS if applies.get(form, True)]

    def point(self, forms):
        return np.flip(self.x) if "reordered" in forms else self.x

    def problem(self, forms=(), scale=1.0):
        """`scale` is on the diffusion."""
        if self.controls is None:
            return self._fbsde(forms, scale)
        return fj.Controlled(lambda a: self._fbsde(forms, scale * a), self.controls)

    def _fbsde(self, forms, scale):
        order = (lambda array: array[::-1]) if "reordered" in forms else lambda array: array

        def coefficient(given, factor=1.0):
            if callable(given):
                return lambda t, x: factor * order(given(order(x)))
            constant = factor * order(np.asarray(given))
            return (lambda t, x: constant) if "functions" in forms else constant

        def size(t, x, e):
            zero = 0 * e if "zero times" in forms else 0.0
            return order(jnp.array([e, zero] if self.source.along == 0 else [zero, e]))

        def jumps(share):
            own = (lambda t, x, e: e) if "functions" in forms else None
            intensity = share * self.source.intensity
            intensity = (lambda t, x, rate=intensity: rate) if "functions" in forms else intensity
            return fj.Jumps(
                intensity, self.source.marks, own if self.source.along is None else size
            )

        terminal = lambda x: self.terminal(order(x))
        return fj.FBSDE(
            terminal=terminal,
            drift=coefficient(self.drift),
            diffusion=coefficient(self.diffusion, scale),
            jumps=[jumps(0.3), jumps(0.7)] if "split" in forms else jumps(1.0),
            obstacle=(lambda t, x: terminal(x)) if self.american else None,
            horizon=1.0,
            **{"generator": lambda t, x, y, z, gamma: -self.rate * y} | self.others,
        )


def put(x):
    return jnp.maximum(1 - jnp.exp(x), 0)


def cases(seed=0):
    random = np.random.default_rng(seed)
    near = lambda value: value * random.uniform(0.8, 1.25)
    merton = lambda along=None: Source(near(1.0), fj.Normal(near(-0.1), near(0.15)), along)
    levy = lambda: Source(1.0, fj.CGMY(near(0.5), near(5.0), near(10.0), near(0.5)))
    nonlinear = {"generator": lambda t, x, y, z, gamma: jnp.sin(gamma) / 5 + jnp.sum(z**2) / 4}
    barrier = {"absorbing": fj.Absorbing(near(-0.4), np.inf)}
    pull, level, noise = near(2.0), near(0.04), near(0.3)

    def heston_drift(x):
        return jnp.array([0.03 - x[1] / 2, pull * (level - x[1])])

    def heston_diffusion(x):
        return jnp.sqrt(jnp.maximum(x[1], 1e-12)) * np.array([[1, 0], [-noise / 2, 0.87 * noise]])

    heston = lambda x: put(x[0]), heston_drift, heston_diffusion, merton(0), np.array([0, level])
    waves = lambda x: jnp.sin(x[0]) * jnp.cos(x[1] / 2)
    mixing, origin = np.array([[near(0.3), 0], [0.1, near(0.2)]]), np.zeros(2)
    return {
        "Smooth and nonlinear": Case(jnp.sin, near(0.1), near(0.3), merton(), others=nonlinear),
        "A put, Lévy jumps": Case(put, 0.02, near(0.1), levy()),
        "An American put": Case(put, 0.02, near(0.2), merton(), american=True),
        "A Bermudan put": Case(
            put, 0.02, near(0.2), merton(), american=True, others={"exercise_times": [0.5]}
        ),
        "A barrier": Case(put, 0.02, near(0.2), merton(), others=barrier),
        "A barrier, Lévy jumps": Case(put, 0.02, near(0.1), levy(), others=barrier),
        "A barrier, uniform jumps": Case(
            put, 0.02, near(0.2), Source(near(1.0), fj.Uniform(-0.2, near(0.1))), others=barrier
        ),
        "Mean reversion": Case(jnp.cos, lambda x: -pull * x, near(0.4), merton()),
        "A controlled volatility": Case(jnp.sin, 0.0, near(0.3), merton(), controls=[0.5, 1.0]),
        "Two states": Case(waves, np.array([0.1, -0.2]), mixing, merton(1), origin),
        "Two states that revert": Case(waves, lambda x: -x / 2, mixing, merton(0), origin, 1e-3),
        "Bates's put": Case(*heston),
    }


def costs(case, forms):
    x = case.point(forms)

    def set_up():
        solver = fj.tune(case.problem(forms), (x, x), case.tol, progress=False)
        return lambda scale: solver(case.problem(forms, scale)).y(x)

    jax.clear_caches()
    return first_and_warm(set_up)


def main():
    jax.config.update("jax_enable_x64", True)
    chosen = {k: v for k, v in cases().items() if any(part in k for part in sys.argv[1:] or [""])}
    costs(cases()["A put, Lévy jumps"], ())  # What a process does only once is no form's cost.
    print("| Problem | Forms | First answer, s | Dearest / that | Warm, ms | Dearest / that |")
    print("|---|---|---|---|---|---|")
    for name, case in chosen.items():
        every = np.array([costs(case, forms) for forms in [(), *zip(case.forms)]]) * [1, 1e3]
        cells = (f"{each.min():.2g} | {each.max() / each.min():.2f}" for each in every.T)
        print(f"| {name} | {len(every)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
