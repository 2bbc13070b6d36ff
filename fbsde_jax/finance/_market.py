"""Schedules of rates, intensities and dividends, which all the rows of a table share."""

from typing import Any

import equinox as eqx
import numpy as np

from .._base.arrays import searchsorted, take, xp
from .._base.checks import enforce, summary, surely
from .._base.columns import IN_YEARS, as_column, at, axes_of, check_labels
from ._columns import FINITE, NON_NEGATIVE, POSITIVE, SHARE, Range


class Curve(eqx.Module):
    """Continuous zero rates, for `rate=` or `dividend=`, or the mean `intensity` up to each time.

    Forward rates are flat between the times, and beyond them.
    """

    times: Any
    zero_rates: Any

    def __init__(self, times: Any, zero_rates: Any) -> None:
        self.times, self.zero_rates = _by_date(times, POSITIVE, zero_rates=(zero_rates, FINITE))
        if not self.times.size:
            raise ValueError("`times` is empty. A `Curve` needs at least one zero rate.")
        enforce([(self.times[1:] > self.times[:-1], "`times` of a `Curve` must all differ.")])

    def __repr__(self) -> str:
        return summary(self)


class Dividends(eqx.Module):
    """At each of `times` the price falls by `cash + proportional · price`, but not below 0.

    For `discrete_dividends=`. Those after an option's maturity do not affect it.
    """

    times: Any
    cash: Any
    proportional: Any

    def __init__(self, times: Any, cash: Any = 0.0, proportional: Any = 0.0) -> None:
        self.times, self.cash, self.proportional = _by_date(
            times, NON_NEGATIVE, cash=(cash, NON_NEGATIVE), proportional=(proportional, SHARE)
        )

    def __repr__(self) -> str:
        return summary(self)


def forward_rate(rate: Any, t: Any) -> Any:
    """The rate at the time t, of a number or a `Curve`."""
    if not isinstance(rate, Curve):
        return rate
    first, changes = _forwards(rate)
    return first + xp.where(t > rate.times[:-1], changes, 0).sum()


def accrued(rate: Any, t: Any) -> Any:
    """The integral of a number or a `Curve` from 0 to each t."""
    if not isinstance(rate, Curve):
        return rate * t
    first, changes = _forwards(rate)
    starts = rate.times[:-1]
    passed = searchsorted(starts, t)
    total = lambda terms: take(xp.cumsum(xp.append(0.0, terms)), passed)
    return (first + total(changes)) * t - total(changes * starts)


def forward_rates(curve: Curve) -> Any:
    """From each time back to the one before."""
    return xp.diff(curve.times * curve.zero_rates, prepend=0.0) / xp.diff(curve.times, prepend=0.0)


def zero_rates(times: Any, forwards: Any) -> Any:
    """The inverse of `forward_rates`, along the last axis."""
    return xp.cumsum(forwards * xp.diff(times, prepend=0.0), axis=-1) / times


def _forwards(curve: Curve) -> tuple[Any, Any]:
    """The first forward rate, and its change at each time but the last."""
    rates = forward_rates(curve)
    return rates[0], xp.diff(rates)


def as_dates(name: str, times: Any, allowed: Range = NON_NEGATIVE) -> Any:
    times = _shared(name, times, IN_YEARS)
    if times.ndim > 1:
        raise ValueError(f"`{name}` must be one list of times, which all the rows share.")
    enforce([allowed.requirement(name, times)])
    return times.reshape(-1)


def _shared(name: str, column: Any, remedy: str = "") -> Any:
    """A column of a schedule, whose labels are not those of the table."""
    column = as_column(name, column, remedy=remedy)
    if surely((missing := xp.isnan(column)).any()):
        raise ValueError(
            f"`{name}` lacks an entry{at(missing)}, which every option would need. Fill it in, or "
            "drop that date."
        )
    return xp.asarray(column)


def _by_date(times: Any, allowed: Range, **amounts: tuple[Any, Range]) -> list[Any]:
    """The times in order, and each of the amounts in that order."""
    given = {"times": times} | {name: amount for name, (amount, _) in amounts.items()}
    check_labels({name: axes_of(column) for name, column in given.items()})
    columns = [times := as_dates("times", times, allowed)]
    for name, (amount, limits) in amounts.items():
        amount = _shared(name, amount)
        if amount.shape not in ((), times.shape):
            raise ValueError(f"`{name}` must be one number, or one for each of `times`.")
        enforce([limits.requirement(name, amount)])
        columns.append(amount + np.zeros(times.shape))
    order = xp.argsort(times)
    return [take(column, order) for column in columns]
