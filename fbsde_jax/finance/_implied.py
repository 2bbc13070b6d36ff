"""Black-Scholes implied volatility."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from .._base.checks import as_floats, enforce, positive
from ._contracts import European

_DEVIATIONS = 1e-9, 40.0  # The range searched for σ·√T.


def implied_volatility(
    price: Any, contract: European, spot: Any, *, rate: Any = 0.0, dividend: Any = 0.0
) -> Array:
    """The volatility at which Black-Scholes gives `price` to a European call or put.

    The arguments broadcast, and the result is differentiable in all of them. It is NaN for a
    price outside the bounds that no arbitrage sets.
    """
    if not isinstance(contract, European) or callable(contract.kind):
        raise TypeError(f"`contract` must be a `European` call or put, not {contract!r}.")
    named = {"price": price, "spot": spot, "rate": rate, "dividend": dividend}
    price, spot, rate, dividend = (as_floats(*item) for item in named.items())
    enforce([positive("spot", spot), positive("maturity", contract.maturity)])
    share = spot * jnp.exp(-dividend * contract.maturity)
    cash = contract.strike * jnp.exp(-rate * contract.maturity)
    deviation = _deviation(price, share, cash, 1 if contract.kind == "call" else -1)
    return deviation / jnp.sqrt(contract.maturity)


@jax.jit
def _deviation(price: Array, share: Array, cash: Array, sign: Array) -> Array:
    # By parity, work with whichever option is out of the money: its price has no cancellation.
    side = jnp.where(share < cash, 1, -1)
    target = price - jnp.where(side == sign, 0, sign * (share - cash))

    def excess(deviation: Array) -> Array:
        d = jnp.log(share / cash) / deviation + deviation / 2
        return side * (share * ndtr(side * d) - cash * ndtr(side * (d - deviation))) - target

    def bisect(excess: Callable[[Array], Array], guess: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bracket[0] * bracket[1])
            low = excess(middle) < 0
            return jnp.where(low, middle, bracket[0]), jnp.where(low, bracket[1], middle)

        lowest, highest = (jnp.full_like(guess, bound) for bound in _DEVIATIONS)
        return lax.fori_loop(0, 60, halve, (lowest, highest))[0]

    divide = lambda linear, value: value / linear(jnp.ones_like(value))
    root = lax.custom_root(excess, jnp.ones_like(target), bisect, divide)
    return root * jnp.where((target > 0) & (target < jnp.minimum(share, cash)), 1, jnp.nan)
