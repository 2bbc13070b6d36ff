"""Option contracts on one asset."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_floats, as_scalar, enforce, non_negative, positive, summary
from .._problem.fbsde import Absorbing

_PAYOFFS = {
    "call": lambda spot, strike: jnp.maximum(spot - strike, 0),
    "put": lambda spot, strike: jnp.maximum(strike - spot, 0),
}


class Contract(eqx.Module):
    """`kind` is "call", "put" or a payoff `(spot, strike)`. `strike` may be an array."""

    kind: str | Callable[[Array, Array], Any] = eqx.field(static=True)
    strike: Any
    maturity: Any

    def __post_init__(self) -> None:
        if not callable(self.kind) and self.kind not in _PAYOFFS:
            raise ValueError(f'`kind` must be "call", "put" or a function, not {self.kind!r}.')
        self.strike = as_floats("strike", self.strike)
        self.maturity = as_scalar("maturity", self.maturity)
        enforce([positive("strike", self.strike), non_negative("maturity", self.maturity)])

    def __repr__(self) -> str:
        return summary(self)

    @property
    def scales_with_strike(self) -> bool:
        """Whether the value is proportional to the strike at a given ratio of spot to strike."""
        return not callable(self.kind)

    def payoff(self, x: Array) -> Array:
        """At the state x, whose first entry is the log price."""
        function = self.kind if callable(self.kind) else _PAYOFFS[self.kind]
        return function(jnp.exp(jnp.ravel(x)[0]), self.strike)

    def terms(self, state_shape: tuple[int, ...]) -> dict[str, Any]:
        """The arguments of `FBSDE` that describe the contract."""
        return {"terminal": self.payoff, "horizon": self.maturity}

    def legs(self) -> list[tuple[int, "Contract"]]:
        """Signs and contracts, each one FBSDE, that add up to this one."""
        return [(1, self)]


class European(Contract):
    """Exercised at `maturity`. `kind` is "call", "put" or a payoff `(spot, strike)`."""


class American(Contract):
    """Exercised at any time up to `maturity`."""

    def terms(self, state_shape: tuple[int, ...]) -> dict[str, Any]:
        return super().terms(state_shape) | {"obstacle": lambda t, x: self.payoff(x)}


class Bermudan(American):
    """Exercised at one of `exercise_times`, or at `maturity`."""

    exercise_times: Any = eqx.field(converter=lambda times: as_floats("exercise_times", times, 1))

    def terms(self, state_shape: tuple[int, ...]) -> dict[str, Any]:
        return super().terms(state_shape) | {"exercise_times": self.exercise_times}


class Barrier(Contract):
    """A European option that is knocked "out", or "in", when the price leaves (lower, upper).

    The price is watched continuously. A knock-out pays `rebate` at that moment.
    """

    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    knock: str = eqx.field(default="out", static=True)
    rebate: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.knock not in ("in", "out"):
            raise ValueError(f'`knock` must be "in" or "out", not {self.knock!r}.')
        if self.lower is None and self.upper is None:
            raise ValueError("A `Barrier` needs `lower`, `upper` or both.")
        if self.knock == "in" and self.rebate is not None:
            raise ValueError('`rebate` is for `knock="out"`. Price a knock-in\'s rebate apart.')
        for name in ("lower", "upper", "rebate"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, value := as_scalar(name, value))
                enforce([(non_negative if name == "rebate" else positive)(name, value)])

    @property
    def scales_with_strike(self) -> bool:
        return False

    def terms(self, state_shape: tuple[int, ...]) -> dict[str, Any]:
        def side(level: Any, infinity: float) -> Any:
            bound = infinity if level is None else jnp.log(level)
            return [bound, infinity] if state_shape else bound

        rebate = 0.0 if self.rebate is None else self.rebate
        box = Absorbing(side(self.lower, -np.inf), side(self.upper, np.inf), rebate)
        return super().terms(state_shape) | {"absorbing": box}

    def legs(self) -> list[tuple[int, Contract]]:
        if self.knock == "out":
            return [(1, self)]
        vanilla = European(self.kind, self.strike, self.maturity)
        return [(1, vanilla), (-1, dataclasses.replace(self, knock="out"))]
