"""Each public argument, given a wrong type, shape, sign or NaN, is refused by its name.

A row holds a call that is valid. Its arguments, and those that it leaves at their defaults, are
spoilt one at a time, in every way that `allows` does not list as valid input.
"""

import functools
import inspect
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbsde_jax as fj
from fbsde_jax import finance as fin

GRID, X = fj.Grid(-6, 6, 64), np.array([0.5, 1.0])
PARTS = {"terminal": jnp.sin, "horizon": 1.0, "drift": 0.1, "diffusion": 0.3}
PROBLEM, NORMAL = fj.FBSDE(**PARTS), fj.Normal(0, 1)
MODEL, PUTS = fin.BlackScholes(0.2), fin.European("put", [90, 100], 1)


def spoilt(value, rng):
    is_number = isinstance(value, int | float | list | tuple | np.ndarray)
    numbers = np.asarray(value if is_number else 1.0)
    numbers = numbers if numbers.dtype.kind in "fi" else np.ones(())
    one = np.arange(numbers.size).reshape(numbers.shape) == rng.integers(numbers.size)
    return {
        "text": "".join(rng.choice(list("bcdfg"), 3)),
        "none": None,
        "object": object(),
        "dict": {"a": "b"},
        "complex": (numbers + 1j)[()],
        "shape": rng.uniform(0.1, 1, (3, 5, *rng.integers(3, 6, 1))),
        "ragged": [[1.0, 2.0], [3.0]],
        "sign": (-1 - abs(numbers) * rng.integers(1, 4))[()],
        "nan": np.where(one, np.nan, numbers)[()],
    }


class Row(NamedTuple):
    call: Callable
    arguments: dict
    use: Callable  # Some faults show only when the result is used.
    allows: dict


def row(call, use=lambda result: result, allows=None, **arguments):
    return Row(call, arguments, use, allows or {})


def signed(names):
    return dict.fromkeys(names.split(), "sign")


solved = lambda problem: fj.solve(problem, GRID, 4)
as_part = lambda name: lambda value: solved(fj.FBSDE(**PARTS, **{name: value}))
as_marks = lambda marks: as_part("jumps")(fj.Jumps(1, marks))
as_scheme = lambda scheme: fj.solve(PROBLEM, GRID, 4, scheme=scheme)
as_model = lambda model: fin.price(model, PUTS, 100)
as_contract = lambda contract: fin.price(MODEL, contract, [90, 100])
solution = functools.cache(lambda: fj.solve(PROBLEM, GRID, 4, save="all"))
solver = functools.cache(lambda: fj.tune(PROBLEM, (0, 1), 1e-3))
tuned = functools.cache(lambda: solver()(PROBLEM))
pricer = functools.cache(lambda: fin.Pricer(MODEL, PUTS, 100, tol=1e-2))
model = lambda call, signs="", **fields: row(
    call, as_model, signed(f"rate dividend borrowing_rate {signs}"), **fields
)
contract = lambda call, **fields: row(
    call, as_contract, signed("rebate"), kind="put", strike=100, maturity=1, **fields
)
TABLE = {"model": MODEL, "contract": PUTS, "spot": 100}
JUMPS = {"intensity": 1, "mean": -0.1, "std": 0.1}
HESTON = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": -0.5}

ROWS = {
    "FBSDE": lambda: row(fj.FBSDE, solved, signed("drift diffusion"), **PARTS),
    "Jumps": lambda: row(fj.Jumps, as_part("jumps"), intensity=1, marks=NORMAL),
    "Absorbing": lambda: row(
        fj.Absorbing, as_part("absorbing"), signed("lower value"), lower=-1, upper=1
    ),
    "Reflecting": lambda: row(
        fj.Reflecting, as_part("reflecting"), signed("lower reward"), lower=-1, upper=1
    ),
    "Regimes": lambda: row(fj.Regimes, solved, problems=[PROBLEM] * 2, rates=1 - np.eye(2)),
    "Events": lambda: row(fj.Events, as_part("events"), times=X, rule=lambda t, x, u: u(x)),
    "Interval": lambda: row(fj.Interval, allows=signed("low"), low=0, high=1),
    "Controlled": lambda: row(
        fj.Controlled,
        solved,
        signed("controls"),
        family=lambda a: fj.FBSDE(**PARTS | {"drift": a}),
        controls=X,
    ),
    "CoupledFBSDE": lambda: row(fj.CoupledFBSDE, solved, signed("drift diffusion"), **PARTS),
    "Uniform": lambda: row(fj.Uniform, as_marks, signed("low"), low=0, high=1),
    "Normal": lambda: row(fj.Normal, as_marks, signed("mean"), mean=0, std=1),
    "Exponential": lambda: row(fj.Exponential, as_marks, rate=2),
    "DoubleExponential": lambda: row(
        fj.DoubleExponential, as_marks, p_up=0.5, rate_up=3, rate_down=3
    ),
    "Discrete": lambda: row(
        fj.Discrete, as_marks, signed("values"), values=X, probabilities=[0.5, 0.5]
    ),
    "Density": lambda: row(fj.Density, as_marks, signed("low"), pdf=jnp.exp, low=0, high=1),
    "MultivariateNormal": lambda: row(
        fj.MultivariateNormal, allows=signed("mean"), mean=X, cov=np.eye(2)
    ),
    "VarianceGamma": lambda: row(
        fj.VarianceGamma, as_part("jumps"), signed("theta"), sigma=0.2, nu=0.2, theta=0.1
    ),
    "CGMY": lambda: row(fj.CGMY, as_part("jumps"), signed("Y"), C=1, G=5, M=5, Y=0.5),
    "NIG": lambda: row(fj.NIG, as_part("jumps"), signed("beta"), alpha=5, beta=1, delta=1),
    "Stable": lambda: row(fj.Stable, as_part("jumps"), alpha=1.5),
    "Grid": lambda: row(
        fj.Grid,
        lambda grid: fj.solve(PROBLEM, grid, 4),
        signed("lower") | {"periodic": "none"},
        lower=-6,
        upper=6,
        points=64,
    ),
    "Cloud": lambda: row(fj.Cloud, allows=signed("x0"), x0=X, key=jax.random.key(0)),
    "Grid.from_axes": lambda: row(lambda axes: fj.Grid.from_axes(axes), axes=np.arange(5.0)),
    "FourierScheme": lambda: row(fj.FourierScheme, as_scheme),
    "FiniteDifferenceScheme": lambda: row(fj.FiniteDifferenceScheme, as_scheme),
    "TensorScheme": lambda: row(fj.TensorScheme, as_scheme),
    "solve": lambda: row(fj.solve, problem=PROBLEM, grid=GRID, steps=4),
    "Solution.y": lambda: row(solution().y, allows={"x": "sign shape"}, x=X),
    "Solution.z": lambda: row(solution().z, allows={"x": "sign shape"}, x=X),
    "Solution.gamma": lambda: row(solution().gamma, allows={"x": "sign shape"}, x=X),
    "Solution.plot": lambda: row(solution().plot),
    "Solution.estimate": lambda: row(tuned().estimate, allows={"x": "sign shape"}, x=X),
    "tune": lambda: row(fj.tune, problem=PROBLEM, region=(0, 1), tol=1e-3),
    "Solver": lambda: row(solver().__call__, problem=PROBLEM),
    "sample_paths": lambda: row(
        fj.sample_paths,
        allows=signed("x0"),
        problem=PROBLEM,
        solution=solution(),
        x0=0,
        key=jax.random.key(0),
        count=4,
    ),
    "convergence_study": lambda: row(fj.convergence_study, problem=PROBLEM, grid=GRID),
    "calibrate": lambda: row(
        fj.calibrate,
        allows={"initial": "sign shape ragged", "observed": "sign nan"},
        predict=lambda a: jnp.sum(a) * X,
        initial=1.0,
        observed=X,
    ),
    "solve_batch": lambda: row(
        fj.solve_batch,
        allows={"params": "sign shape nan complex", "x": "sign shape"},
        family=lambda _: PROBLEM,
        params=X,
        x=X,
        tol=1e-3,
    ),
    "sweep": lambda: row(
        fj.sweep, allows={"params": "sign shape nan complex"}, function=jnp.sin, params=X
    ),
    "finance.BlackScholes": lambda: model(fin.BlackScholes, sigma=0.2),
    "finance.Merton": lambda: model(fin.Merton, "mean", sigma=0.2, **JUMPS),
    "finance.Kou": lambda: model(fin.Kou, sigma=0.2, intensity=1, p_up=0.5, rate_up=5, rate_down=5),
    "finance.LocalVolatility": lambda: model(
        fin.LocalVolatility, "mean", sigma=lambda t, spot: 0.2
    ),
    "finance.VarianceGamma": lambda: model(
        fin.VarianceGamma, "theta", sigma=0.2, nu=0.2, theta=-0.1
    ),
    "finance.CGMY": lambda: model(fin.CGMY, "Y", C=1, G=5, M=5, Y=0.5),
    "finance.NIG": lambda: model(fin.NIG, "beta", alpha=5, beta=1, delta=1),
    "finance.Heston": lambda: model(fin.Heston, **HESTON),
    "finance.Bates": lambda: model(fin.Bates, "mean", **HESTON, **JUMPS),
    "finance.Curve": lambda: row(
        fin.Curve, allows=signed("zero_rates"), times=X, zero_rates=X / 10
    ),
    "finance.Dividends": lambda: row(fin.Dividends, times=X),
    "finance.European": lambda: contract(fin.European),
    "finance.American": lambda: contract(fin.American),
    "finance.Bermudan": lambda: contract(fin.Bermudan, exercise_times=X),
    "finance.Barrier": lambda: contract(fin.Barrier, lower=80, upper=120)._replace(
        allows={"rebate": "sign"}
    ),
    "finance.problem": lambda: row(fin.problem, model=MODEL, contract=fin.European("put", 100, 1)),
    "finance.price": lambda: row(fin.price, **TABLE),
    "finance.greeks": lambda: row(fin.greeks, **TABLE),
    "finance.Pricer": lambda: row(fin.Pricer, **TABLE),
    "finance.Pricer.price": lambda: row(pricer().price, **TABLE),
    "finance.Pricer.error": lambda: row(pricer().error, **TABLE),
    "finance.Pricer.greeks": lambda: row(pricer().greeks, **TABLE),
    "finance.implied_volatility": lambda: row(
        fin.implied_volatility,
        allows=signed("rate dividend") | {"price": "sign nan"},
        price=5.0,
        contract=PUTS,
        spot=100,
    ),
    "finance.fit": lambda: row(
        fin.fit, allows={"prices": "nan none sign"}, **TABLE, prices=[4.0, 8.0]
    ),
}


@pytest.mark.parametrize("title", ROWS)
def test_a_spoilt_argument_is_named(title):
    call, arguments, use, allows = ROWS[title]()
    rng, faults = np.random.default_rng(list(title.encode())), []
    for name, parameter in inspect.signature(call).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD or name.startswith("_"):
            continue
        valid = allows.get(name, "").split() + ["none"] * (parameter.default is None)
        for kind, value in spoilt(arguments.get(name, parameter.default), rng).items():
            if kind in valid:
                continue
            try:
                use(call(**arguments | {name: value}))
                faults.append(f"{name}, {kind}: accepted")
            except Exception as error:
                is_named = re.search(rf"`{name}\b", str(error))
                if not (is_named and isinstance(error, TypeError | ValueError)):
                    faults.append(f"{name}, {kind}: {error!r:.150}")
    assert not faults, "\n".join(faults)


def test_everything_that_users_call_has_a_row():
    results = {"AccuracyWarning", "SolveError", "ToleranceError", "Status", "MarkLaw", "Solution"}
    results |= {
        "Batch",
        "ConvergenceStudy",
        "Fit",
        "Paths",
        "finance.Greeks",
        "examples",
        "finance",
    }
    assert {*fj.__all__, *(f"finance.{name}" for name in fin.__all__)} - results <= set(ROWS)
