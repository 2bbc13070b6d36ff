"""The solution along sampled paths."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from .._base.checks import as_choice, as_count
from .plots import SYMBOLS, plot_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Arrivals(eqx.Module):
    """The jumps of one source. All but `count` begin with axes for the paths and for their jumps.

    Past a path's last jump, `u` is 0 and the others are NaN.

    Attributes:
        count: How many each path made.
        t, mark, x: When it jumped, with which mark e, and where it was just before.
        u: U(e), by which Y jumped.
    """

    count: Array
    t: Array
    mark: Array
    x: Array
    u: Array


class Paths(eqx.Module):
    """The result of `sample_paths`. Arrays but `t` begin with axes for the paths and the times.

    Attributes:
        t, x, y, z, gamma: The saved times, and the processes at them.
        stopped: Whether the path has been absorbed. X and Y then stay as they were when it
            stopped, and Z and Γ are 0.
        noise: The increments of W from each time to the next.
        jumps: For each source, its jumps as `count`, `t`, `mark`, `x` and `u`. It is None for one
            of infinite activity.
        control: The best control of a `Controlled` problem. Else None.
        regime: With `Regimes`, the one that each path is in. Y, Z, Γ and the control are its own.
        pushed: With `reflecting`, how far X has been pushed in all, along a third axis for the
            lower sides and the upper ones.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    gamma: Array
    stopped: Array
    noise: Any = None
    jumps: tuple[Arrivals | None, ...] = ()
    control: Any = None
    regime: Any = None
    pushed: Any = None

    def plot(self, quantity: str = "y", *, count: int = 10, ax: Any = None) -> "Axes":
        """Draw "x", "y", "z", "gamma", "control", "regime" or "pushed" along the first paths."""
        symbols = {"x": "X", **SYMBOLS, "control": "a", "regime": "regime", "pushed": "pushed"}
        symbols = {name: each for name, each in symbols.items() if getattr(self, name) is not None}
        symbol = symbols[as_choice("quantity", quantity, symbols)]
        values = np.asarray(getattr(self, quantity))[: as_count("count", count)]
        return plot_paths(np.asarray(self.t), values, symbol, ax)

    def __repr__(self) -> str:
        return f"Paths({self.stopped.shape[-2]:,} at {self.stopped.shape[-1]:,} times)"
