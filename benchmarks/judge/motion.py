"""What every family draws first: the horizon, and how X moves."""

from typing import Any, NamedTuple

import numpy as np

from .draw import Draw
from .laws import Law, draw_law

_MOST_JUMPS = 100  # Expected, before the horizon.


class Motion(NamedTuple):
    """A Lévy process, which a family may then make depend on t, x, y or a control."""

    horizon: float
    drift: Any
    noise: Any
    intensity: Any = 0.0
    law: Law | None = None
    compensated: bool = True

    @property
    def net_drift(self) -> Any:
        """The mean velocity of X."""
        return self.drift + (0 if self.compensated else self.intensity * self.law.mean)

    def deviation(self, time: float) -> float:
        """About how far noise and jumps scatter X in this time."""
        jumps = self.intensity * self.law.scale**2 if self.law else 0.0
        return float(np.sqrt((self.noise**2 + jumps) * time))

    def spread(self, time: float) -> float:
        """About how far X goes in this time."""
        return self.deviation(time) + abs(self.net_drift) * time / 2

    def varied(self, draw: Draw) -> "Motion":
        """The same, with its three numbers open to the judge."""
        factors = {"drift": (1 / 3, 3), "noise": (0.1, 3), "intensity": (0.1, 10)}
        numbers = {}
        for name, (least, most) in factors.items():
            value = getattr(self, name)
            numbers[name] = draw.vary(name, value, value * draw.pick([least, most]))
        return self._replace(**numbers)


def draw_diffusion(draw: Draw, noiseless: float = 0.15) -> Motion:
    """A motion without jumps. `noiseless` is the chance that it has no noise either."""
    horizon = draw.log_uniform(0.01, 100)
    if not 0.1 < horizon < 10:
        draw.note("short horizon" if horizon < 1 else "long horizon")
    if draw.has("no noise", noiseless):
        noise = 0.0
    elif draw.has("little noise", 0.25):
        noise = draw.log_uniform(0.003, 0.1)
    else:
        draw.note("noise")
        noise = draw.log_uniform(0.1, 1)
    speed = draw.log_uniform(0.05, 1) * min(1, 5 / horizon)
    return Motion(horizon, draw.pick([-speed, speed]), noise)


def draw_motion(draw: Draw, *, infinite: bool = True, longest_jump: float = np.inf) -> Motion:
    """A motion that may jump. `longest_jump` bounds the jumps' scale, in spreads of the rest."""
    motion = draw_diffusion(draw)
    if not draw.has("jumps", 0.55):
        return motion
    scale = min(draw.log_uniform(0.03, 0.5), longest_jump * motion.spread(motion.horizon))
    law = draw_law(draw, scale, infinite)
    intensity = np.clip(draw.log_uniform(0.3, 30) * motion.horizon, 0.1, _MOST_JUMPS)
    return motion._replace(
        intensity=float(intensity) / motion.horizon,
        law=law,
        compensated=draw.chance(0.5) or not law.finite,
    )


def draw_dates(draw: Draw, horizon: float) -> np.ndarray:
    """One to twelve dates, at times with one right by the start or the end."""
    count = draw.pick([1, 2, 4, 12])
    shares = [(i + draw.uniform(0.1, 0.9)) / count for i in range(count)]
    if draw.chance(0.3):
        gap = draw.log_uniform(0.002, 0.008)
        shares.append(draw.pick([gap, 1 - gap]))
    return horizon * np.sort(shares)


def draw_switch(draw: Draw, horizon: float) -> Any:
    """A time at which coefficients change."""
    first, other = horizon * draw.uniform(0.1, 0.7), horizon * draw.uniform(0.1, 0.7)
    return draw.vary("switch", first, other, unit=horizon / 2)
