"""`python -m fbsde_jax`: solve the paper's Example 1, and print errors, orders and times."""

import jax
import jax.numpy as jnp

from . import Grid, convergence_study, tune
from .examples import example_1

_REGION, _STEPS, _TOL = (0.0, 1.0), (16, 32, 64, 128, 256), 1e-7


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, exact = example_1()
    print("Example 1 of Zhao, Zhang and Zhang. Errors are maxima over 0 ≤ x ≤ 1 at time 0.")

    solver, x = tune(problem, _REGION, _TOL), jnp.linspace(*_REGION, 101)
    solution = solver(problem)
    error = jnp.max(abs(solution.y(x) - exact(0.0, x)[0]))
    print(f"\n{solver}\nY is off by {error:.2e}, and the estimate is {solution.error:.2e}.")

    for name, grid in (("the tuned grid", solver.grid), ("the paper's", Grid(-10.0, 11.0, 2101))):
        print(f"\nOrder 2 on {name}, {grid}")
        print(convergence_study(problem, grid, _STEPS, exact=exact, region=_REGION))


if __name__ == "__main__":
    main()
