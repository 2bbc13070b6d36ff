"""The best control at one node."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import loops
from .._base.checks import epsilon
from .._tracing import jaxprs

Score = Callable[[Array], Array]
_GOLDEN, _MOST_TRIALS = (3 - 5**0.5) / 2, 40


class _Search(NamedTuple):
    bracket: Array
    points: Array  # The three best, in order.
    scores: Array
    moves: Array  # The last two.
    trials: Any


def best_candidate(score: Score, candidates: Array) -> Array:
    """A score of NaN wins, so that the solve fails."""
    return jnp.asarray(candidates)[jnp.argmax(_scores(score, candidates))]


def best_in_interval(score: Score, samples: Array, noise: Array) -> Array:
    """Brent's method, from the best of evenly spaced `samples`.

    Scores that differ by `noise` count as equal. The search is not differentiated: the result's
    derivatives come from the condition that it meets.
    """
    frozen = jaxprs.frozen(score, samples[0])
    fixed = lax.stop_gradient(jnp.asarray(samples))
    width, scores = fixed[-1] - fixed[0], _scores(frozen, fixed)
    k, least = jnp.argmax(scores), epsilon() ** 0.4 * width
    middle = jnp.clip(k, 1, len(fixed) - 2)
    three = middle - 1 + (k - middle + 1 + np.arange(3)) % 3
    bracket = fixed[jnp.clip(k + np.array([-1, 1]), 0, len(fixed) - 1)]

    def unsettled(search: _Search) -> Array:
        wide = abs(search.bracket - search.points[0]).max() > 2 * least
        sloping = jnp.ptp(search.scores) > noise + 8 * epsilon() * abs(search.scores[0])
        return wide & sloping & (search.trials < _MOST_TRIALS)

    def improve(search: _Search) -> _Search:
        (low, high), (x, w, v), (fx, fw, fv), moves, trials = search
        near, far = (fw - fx) / (w - x), (fv - fx) / (v - x)
        bend = (far - near) / (v - w)
        move = (w - x - near / bend) / 2  # To the vertex of the parabola.
        safe = (bend < 0) & (abs(move) < jnp.maximum(abs(moves[1]) / 2, least))
        safe &= (abs(move) < least) | (x + move > low + least) & (x + move < high - least)
        room = jnp.where(high - x > x - low, high, low) - x
        move = jnp.where(safe, move, jnp.where((x == low) | (x == high), 0, _GOLDEN * room))
        move = jnp.where(abs(move) < least, least * jnp.sign(room), move)
        u = x + move
        fu = frozen(u)
        bound, below = jnp.where(fu > fx, x, u), (fu > fx) == (move > 0)
        beats = fu > search.scores
        beats = jnp.stack([beats[0], beats[0] | beats[1], True])
        shifts = jnp.stack([False, beats[0], beats[1]])
        ranked = lambda new, old: jnp.where(shifts, jnp.roll(old, 1), jnp.where(beats, new, old))
        return _Search(
            jnp.where(below == np.array([True, False]), bound, search.bracket),
            ranked(u, search.points),
            ranked(fu, search.scores),
            jnp.stack([move, jnp.where(safe, moves[0], room)]),
            trials + 1,
        )

    first = _Search(bracket, fixed[three], scores[three], jnp.stack([width, width]), 0)
    a = loops.while_loop(unsettled, improve, first).points[0]

    # Inside, a moves to keep the score's slope at 0. At a kink the bend is huge, and it stays.
    apart = epsilon() ** 0.25 * width
    left, here, right = jax.vmap(score)(jnp.clip(a + apart * np.arange(-1, 2), fixed[0], fixed[-1]))
    bend = lax.stop_gradient(left - 2 * here + right)
    inside = (a - apart > fixed[0]) & (a + apart < fixed[-1]) & (bend < -16 * noise)
    a += _derivative_only(
        jnp.where(inside, apart * (left - right) / jnp.where(inside, bend, 1), 0) / 2
    )
    return jnp.where(a == fixed[0], samples[0], jnp.where(a == fixed[-1], samples[-1], a))


def _scores(score: Score, controls: Array) -> Array:
    return jax.vmap(score)(controls) if len(controls) <= 3 else loops.map(score, controls)


@jax.custom_jvp
def _derivative_only(x: Array) -> Array:
    """0, with the derivatives of x, which is computed only if they are asked for."""
    return jnp.zeros_like(x)


_derivative_only.defjvp(lambda primals, tangents: (_derivative_only(*primals), tangents[0]))
