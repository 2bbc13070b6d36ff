"""Record what a release offers and answers, for the tests in this folder to hold later ones to.

With that release's package first on the path: python tests/released/record.py COMMIT
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj
from fbsde_jax import finance as fin


def nonlinear(intensity=2.0, **changes):
    arguments = {
        "drift": 0.05,
        "diffusion": 0.4,
        "jumps": fj.Jumps(intensity, fj.Normal(-0.1, 0.2)),
        "generator": lambda t, x, y, z, gamma: -0.2 * jnp.sin(y) + 0.1 * jnp.tanh(z) + 0.2 * gamma,
        "terminal": jnp.sin,
        "horizon": 1.0,
    }
    return fj.FBSDE(**arguments | changes)


def put(x):
    return jnp.maximum(1 - jnp.exp(x), 0)


def solves():
    """The arguments of `solve`, for every scheme and every piece of the step."""
    line, graded = fj.Grid(-5, 5, 96), fj.Grid.from_axes(np.sinh(np.linspace(-2.3, 2.3, 96)))
    tensor = {"scheme": fj.TensorScheme(mark_nodes=3, brownian_nodes=3)}
    american = {"terminal": put, "obstacle": lambda t, x: put(x)}
    bermudan = nonlinear(**american, exercise_times=[0.37, 0.5])
    capped = lambda t, x, y, z, gamma: jnp.minimum(x, 0.13) - y / 10
    bates = fin.problem(
        fin.Bates(0.04, 2, 0.04, 0.3, -0.5, 1, -0.1, 0.1), fin.American("put", 1, 1)
    )
    plane = fj.Grid.from_axes(0.3 * np.sinh(np.linspace(-2.6, 2.6, 48)), np.linspace(0, 0.4, 16))
    return {
        "fourier": (nonlinear(), line, 4, {"order": 4, "save": [0.3]}),
        "fourier, american": (nonlinear(**american), line, 12, {}),
        "fourier, bermudan": (bermudan, line, 8, {"order": 3}),
        "fourier, running cap": (nonlinear(generator=capped), line, 8, {}),
        "differences, graded": (nonlinear(terminal=put), graded, 8, {"order": 3}),
        "differences, box": (nonlinear(absorbing=fj.Absorbing(-1, 2, 0.3)), line, 16, {}),
        "differences, plane": (bates, plane, 12, {}),
        "tensor": (nonlinear(), line, 8, tensor),
    }


def answers(name):
    problem, grid, steps, options = solves()[name]
    solution = fj.solve(problem, grid, steps, **options)
    x = [[0.0, 0.04], [0.1, 0.1]] if len(grid.shape) == 2 else [-0.4, 0.1, 0.7]
    fields = solution.y, solution.z, solution.gamma
    return np.concatenate([np.ravel(field(x, t)) for t in solution.times for field in fields])


MERTON = fin.Merton(0.2, 1, -0.1, 0.15, rate=0.05)
PRICED = {
    "strip": (MERTON, fin.European("call", [90, 100, 110], 1), 100),
    "knock-in": (fin.BlackScholes(0.25), fin.Barrier("call", 100, 1, lower=90, knock="in"), 100),
}


def interface():
    """For each public name its attributes, and the arguments of whatever can be called."""

    def arguments(function):
        default = lambda p: None if p.default is p.empty else repr(p.default)
        parameters = inspect.signature(function).parameters.values()
        return [[p.name, p.kind.name, default(p)] for p in parameters]

    found = {}
    modules = {"": fj, "finance.": fin}
    named = {a + name: getattr(m, name) for a, m in modules.items() for name in m.__all__}
    named |= {f"examples.{name}": getattr(fj.examples, name) for name in ("example_1", "example_2")}
    # Users are handed these; they do not build them.
    results = fj.Solution, fj.Solver, fj.Status, fj.SolveError, fj.AccuracyWarning
    for name, value in named.items():
        found[name] = arguments(value) if callable(value) and value not in results else None
        if inspect.isclass(value):
            ours = [base for base in value.__mro__ if base.__module__.startswith("fbsde_jax")]
            for base in reversed(ours):
                for member in [*inspect.get_annotations(base), *vars(base)]:
                    if member == "__call__" or not member.startswith("_"):
                        method = getattr(value, member, None)
                        is_method = inspect.isfunction(method) or inspect.ismethod(method)
                        found[f"{name}.{member}"] = arguments(method) if is_method else None
    return found


def main(commit):
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).parent / commit
    folder.mkdir(exist_ok=True)
    solver = fj.tune(nonlinear(), (0, 1), 1e-6)
    pricers = {name: fin.Pricer(*arguments) for name, arguments in PRICED.items()}
    (folder / "tuned.pickle").write_bytes(pickle.dumps({"solver": solver} | pricers))
    values = {name: answers(name) for name in solves()}
    values["solver"] = solver(nonlinear(2.1)).y([0.0, 0.5, 1.0])
    values |= {name: pricers[name].price(*arguments) for name, arguments in PRICED.items()}
    records = {
        "answers": {name: np.asarray(each).tolist() for name, each in values.items()},
        "interface": interface(),
    }
    for name, record in records.items():
        rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
