"""Finding times among others, in memory that grows with the two counts and not their product."""

from typing import Any

from .arrays import searchsorted, xp

_FEW = 128  # Comparing with all of so few compiles sooner than a search, and needs no order.


def ordered(values: Any) -> Any:
    """The values in an order that suits `nearest` and `count_up_to`."""
    return values if len(values) <= _FEW else xp.sort(values)


def count_up_to(values: Any, points: Any) -> Any:
    """How many of the `ordered` values are at most each point."""
    if len(values) <= _FEW:
        return xp.sum(values <= xp.asarray(points)[..., None], axis=-1)
    return searchsorted(values, points, "right")


def nearest(values: Any, points: Any) -> Any:
    """The index of the first of the `ordered` values that is nearest to each point."""
    if len(values) <= _FEW:
        return xp.argmin(abs(values - xp.asarray(points)[..., None]), axis=-1)
    above = xp.clip(count_up_to(values, points), 1, len(values) - 1)
    low, high = xp.take(values, above - 1), xp.take(values, above)
    found = xp.where(high - points < points - low, high, low)
    return searchsorted(values, found)


def nearest_value(values: Any, points: Any) -> Any:
    return xp.take(values, nearest(values, points), mode="clip")
