"""The paper's nine with their heuristics taken away, with no guide or with one that is learned in so many minutes.

    python experiments/wide/no_heuristic.py [--minutes M] [--episodes N] [--out DIR] [PROBLEM ...]

A second run resumes.
"""

import argparse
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


def run(name: str, minutes: float, episodes: int, out: Path) -> None:
    problem, folder = without_heuristic(aj.make_problem(name)), out / f"{name}-{minutes:g}-minutes"
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "guide.npz"
    if minutes and not file.exists():
        aj.learn(problem, minutes=minutes).save(file)
    solver = aj.make_solver("advt-wide", problem, guide=aj.Guide.load(file, problem) if minutes else None)
    (result,) = aj.sweep({"problems": [problem], "solvers": [solver], "episodes": episodes}, folder / "results")
    print(result.summary(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--minutes", type=float, default=0)
    parser.add_argument("--episodes", type=int, default=64)
    parser.add_argument("--out", type=Path, default=Path("results/bare"))
    options = parser.parse_args()
    for name in options.problems:
        run(name, options.minutes, options.episodes, options.out)


if __name__ == "__main__":
    main()
