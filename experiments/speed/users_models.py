"""Times models with products, factorisations and networks against the same models written out by hand.

    python experiments/speed/users_models.py

It also measures what a capacity a hundred times the default costs. The two of a pair take turns, on one core.
"""

import os
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from benchmark import spread, table
from jax import Array

import advt_jax as aj

RANDOM = np.random.default_rng(0)
MIXING, FIRST, SECOND, LAST = (
    RANDOM.normal(size=shape).astype("f") / 4 for shape in ((4, 4), (4, 64), (64, 64), (64, 4))
)
COVARIANCE = MIXING @ MIXING.T + np.eye(4, dtype="f")
ROOT = np.linalg.cholesky(COVARIANCE)

Term = Callable[[Array, Array], Any]


def times(vector: Any, matrix: Any) -> Any:
    return sum(entry * row for entry, row in zip(vector, matrix, strict=True))


def cholesky(matrix: Array) -> list[list[Any]]:
    root: list[list[Any]] = [[0.0] * 4 for _ in range(4)]
    for row, column in zip(*np.tril_indices(4), strict=True):
        rest = matrix[row, column] - sum(root[row][k] * root[column][k] for k in range(column))
        root[row][column] = jnp.sqrt(rest) if row == column else rest / root[column][column]
    return root


def forward(root: Any, vector: Any) -> list[Any]:
    solved: list[Any] = []
    for row in range(4):
        solved.append((vector[row] - sum(root[row][k] * solved[k] for k in range(row))) / root[row][row])
    return solved


def quadratic(x: Array) -> Any:
    return sum(entry**2 for entry in forward(cholesky(varying(x)), x))


def varying(x: Array) -> Array:
    return jnp.outer(x, x) + COVARIANCE


def network(x: Array, product: Callable[[Any, Any], Array]) -> Array:
    return product(jnp.tanh(product(jnp.tanh(product(x, FIRST)), SECOND)), LAST)


def sorting_network(x: Array) -> Array:
    entries = list(x)
    for low, high in (0, 1), (2, 3), (0, 2), (1, 3), (1, 2):
        entries[low], entries[high] = jnp.minimum(entries[low], entries[high]), jnp.maximum(entries[low], entries[high])
    return jnp.stack(entries)


PAIRS: dict[str, tuple[Term, Term]] = {
    "`@` and `einsum`": (
        lambda key, x: x @ MIXING + jnp.einsum("i,i", x, x),
        lambda key, x: times(x, MIXING) + sum(x * x),
    ),
    "`multivariate_normal` and its `logpdf`": (
        lambda key, x: (
            jax.random.multivariate_normal(key, x, COVARIANCE)
            + jax.scipy.stats.multivariate_normal.logpdf(x, jnp.zeros(4), COVARIANCE)
        ),
        lambda key, x: (
            x
            + times(jax.random.normal(key, (4,)), ROOT.T)
            - sum(entry**2 for entry in forward(ROOT, x)) / 2
            - np.log(4 * np.pi**2 * ROOT.diagonal().prod())
        ),
    ),
    "`cholesky` of a 4 × 4 from the state": (
        lambda key, x: jnp.linalg.cholesky(varying(x))[3],
        lambda key, x: jnp.stack(cholesky(varying(x))[3]),
    ),
    "`solve` with that": (lambda key, x: x @ jnp.linalg.solve(varying(x), x), lambda key, x: quadratic(x)),
    "`inv` of that": (lambda key, x: x @ jnp.linalg.inv(varying(x)) @ x, lambda key, x: quadratic(x)),
    "`sort` of 4": (lambda key, x: jnp.sort(x), lambda key, x: sorting_network(x)),
    "a network of 2 × 64": (
        lambda key, x: network(x, jnp.matmul),
        lambda key, x: network(x, lambda vector, matrix: jnp.sum(vector[:, None] * matrix, axis=0)),
    ),
}


def model(term: Term) -> aj.Problem:
    class Model(aj.Problem):
        action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
        horizon = 10

        def initial_state(self, key: Array) -> Array:
            return 2 * jax.random.normal(key, (4,))

        def transition(self, key: Array, state: Array, action: Array) -> Array:
            return state + jnp.tile(action, 2) + 0.05 * jnp.tanh(term(key, state))

        def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
            return next_state[:2] > 0

        def reward(self, state: Array, action: Array, next_state: Array) -> Array:
            return -jnp.abs(next_state).sum()

        def terminal(self, state: Array) -> Array:
            return jnp.bool_(False)

        def heuristic(self, key: Array, state: Array) -> Array:
            return -3 * jnp.abs(state).sum()

    return Model()


def time_ratios(*pairs: tuple[aj.Problem, aj.Solver], episodes: int = 1) -> list[float]:
    rounds = [
        [aj.evaluate(*pair, episodes=episodes, seed=seed).seconds_per_step for pair in pairs] for seed in range(6)
    ]
    return [first / second for first, second in rounds[1:]]


def main() -> None:
    os.environ["JAX_NUM_CPU_DEVICES"] = "1"
    warnings.simplefilter("error", aj.AdvtWarning)
    rows = []
    for name, terms in PAIRS.items():
        ratios = time_ratios(
            *((each, aj.make_solver("advt-plus", each, refresh_below=0)) for each in map(model, terms))
        )
        rows.append([name, spread(ratios, ".2f")])
    table(["under `advt-plus`", "time over that by hand"], rows)
    problem = aj.make_problem("pushbox2d")
    solver = aj.make_solver("advt", problem)
    kept = time_ratios((problem, solver), (problem, solver.replace(capacity=600_000)), episodes=16)
    print(f"A hundred times the capacity keeps {statistics.median(kept):.0%} of the rate.")


if __name__ == "__main__":
    main()
