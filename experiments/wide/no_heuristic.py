"""The paper's nine with their heuristics taken away: `python experiments/wide/no_heuristic.py [DIR [EPISODES]]`.

A second run resumes.
"""

import sys
from pathlib import Path

import advt_jax as aj

PROBLEMS = [
    *(f"sensorplacement{joints}" for joints in (6, 8, 10, 12)),
    *(f"{family}{size}d" for family in ("pushbox", "parking") for size in (2, 3)),
    "vdptag",
]


def without_heuristic(problem: aj.Problem) -> aj.Problem:
    """A suggested first action goes too."""
    defaults = {"heuristic": aj.Problem.heuristic, "first_action": aj.Problem.first_action}
    bare: aj.Problem = type(f"Bare{type(problem).__name__}", (type(problem),), defaults)(**problem.parameters())
    return bare


def main(out: Path, episodes: int) -> None:
    for name in PROBLEMS:
        problem = without_heuristic(aj.make_problem(name))
        aj.sweep({"problems": [problem], "solvers": ["advt-wide"], "episodes": episodes, "seed": 0}, out / name)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/bare"), int(sys.argv[2]) if len(sys.argv) > 2 else 64)
