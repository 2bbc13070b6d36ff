"""Prices and Greeks."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_floats, enforce, is_concrete, positive
from .._base.errors import AccuracyWarning
from .._problem.fbsde import FBSDE
from .._tuning.search import tune
from .._tuning.solver import Solver
from ._contracts import Contract
from ._models import Model


class Greeks(NamedTuple):
    """A price and its derivatives, each shaped like spot and strike broadcast together.

    `delta` and `gamma` are in the spot. `theta` is minus the derivative in the maturity, with
    exercise times kept in proportion. `model` has the model's fields, and holds the derivative in
    each: `model.sigma` is vega and `model.rate` is rho.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    model: Any


def problem(model: Model, contract: Contract) -> FBSDE:
    """The FBSDE whose Y is the price, with x the log spot, or (log spot, variance)."""
    _check(model, contract)
    if np.ndim(contract.strike) or len(contract.legs()) > 1:
        raise ValueError("`contract` is more than one FBSDE. Give one strike, and no knock-in.")
    terms = contract.terms(jnp.shape(model.state(jnp.zeros(()))))
    return FBSDE(**model.dynamics(), generator=model.generator, **terms)


class Pricer(eqx.Module):
    """Solvers tuned for a model and a contract at some spots, to within `tol` in the price.

    Its methods take these or nearby ones, and work under `jit`, `grad` and `vmap`. Calls and puts
    without a barrier take one solve for any number of strikes. `progress` is that of `tune`.
    """

    solvers: tuple[Solver, ...]

    def __init__(
        self,
        model: Model,
        contract: Contract,
        spot: Any,
        *,
        tol: float = 1e-4,
        progress: bool | None = None,
    ) -> None:
        _check(model, contract)
        if not is_concrete((model, contract, spot)):
            raise TypeError(
                "Tuning needs concrete values. Make a `Pricer` outside `jit`, `grad` and `vmap`, "
                "and call its `price` inside them."
            )
        legs, solvers = contract.legs(), []
        for _, leg in legs:
            unit = leg.strike if leg.scales_with_strike else 1.0
            typical = 1.0 if leg.scales_with_strike else np.median(leg.strike)
            log_spot = np.log(_as_spot(spot) / unit)
            region = model.state(log_spot.min()), model.state(log_spot.max())
            share = tol / len(legs) / np.max(unit)
            solvers.append(
                tune(problem(model, _struck(leg, typical)), region, share, progress=progress)
            )
        self.solvers = tuple(solvers)

    def price(self, model: Model, contract: Contract, spot: Any) -> Array:
        """The price, shaped like `spot` and the strikes broadcast together."""
        _check(model, contract)
        pairs = zip(contract.legs(), self.solvers, strict=True)
        return sum(
            sign * _value(solver, model, leg, _as_spot(spot)) for (sign, leg), solver in pairs
        )  # type: ignore[return-value]

    def greeks(self, model: Model, contract: Contract, spot: Any) -> Greeks:
        """The price and its derivatives, by automatic differentiation."""
        return Greeks(
            self.price(model, contract, spot), *_derivatives(self, model, contract, _as_spot(spot))
        )


def price(
    model: Model, contract: Contract, spot: Any, *, tol: float = 1e-4, progress: bool | None = None
) -> Array:
    """The price, to within `tol`. It tunes on every call: to price often, keep a `Pricer`."""
    return Pricer(model, contract, spot, tol=tol, progress=progress).price(model, contract, spot)


def greeks(
    model: Model, contract: Contract, spot: Any, *, tol: float = 1e-4, progress: bool | None = None
) -> Greeks:
    """The price, to within `tol`, and its derivatives."""
    return Pricer(model, contract, spot, tol=tol, progress=progress).greeks(model, contract, spot)


def _value(solver: Solver, model: Model, contract: Contract, spot: Array) -> Array:
    strike = contract.strike
    if contract.scales_with_strike:
        solution = solver(problem(model, _struck(contract, 1.0)))
        return strike * solution.y(model.state(jnp.log(spot / strike)))
    states = model.state(jnp.log(spot))
    if not np.ndim(strike):
        return solver(problem(model, contract)).y(states)

    def at_strike(strike: Array) -> tuple[Array, Any]:
        solution = solver(problem(model, _struck(contract, strike)))
        return solution.y(states).ravel(), solution.error

    values, errors = jax.vmap(at_strike)(strike.ravel())
    if is_concrete(errors) and not errors.max() <= 3 * solver.tol:
        message = f"At some strikes the error may be {errors.max():.1e}. Price them one by one."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    position = lambda array: np.arange(array.size).reshape(array.shape)
    return values[position(strike), position(spot)]


@eqx.filter_jit
def _derivatives(pricer: Pricer, model: Model, contract: Contract, spot: Array) -> tuple[Any, ...]:
    def slope(function: Any) -> Any:
        return lambda spot: jax.jvp(function, (spot,), (jnp.ones_like(spot),))[1]

    def aged(time: Array, model: Model) -> Array:
        stretch = lambda times: times * (1 - time / contract.maturity)
        dates = lambda c: [
            getattr(c, name) for name in ("maturity", "exercise_times") if hasattr(c, name)
        ]
        return pricer.price(model, eqx.tree_at(dates, contract, replace_fn=stretch), spot)

    delta = slope(lambda spot: pricer.price(model, contract, spot))
    by_time, by_model = jax.jacfwd(aged, (0, 1))(jnp.zeros(()), model)
    return *jax.jvp(delta, (spot,), (jnp.ones_like(spot),)), by_time, by_model


def _struck(contract: Contract, strike: Any) -> Contract:
    return eqx.tree_at(lambda contract: contract.strike, contract, strike)


def _as_spot(spot: Any) -> Array:
    spot = as_floats("spot", spot)
    enforce([positive("spot", spot)])
    return spot


def _check(model: Model, contract: Contract) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be one of `fbsde_jax.finance`'s models, not {model!r}.")
    if not isinstance(contract, Contract):
        raise TypeError(f"`contract` must be one such as `European`, not {contract!r}.")
    if len(contract.legs()) > 1 and getattr(model, "borrowing_rate", None) is not None:
        raise ValueError("A knock-in is priced by parity, which fails with `borrowing_rate`.")
