"""Plays the two constrained problems with `advt-wide`, without a guide and with one.

    python experiments/objectives/constrained.py [--minutes M] [--episodes N] [--out DIR] [PROBLEM ...]

A second run resumes. Every run prints the table of these problems, as CSV.
"""

import argparse
import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import advt_jax as aj

SIMULATIONS = 32_768
"""Or the solver's default, if that is less."""
SHOWN = "episodes", "simulations", "mean_return", "ci95", "seconds_per_step", "update_seconds_per_step"


def rows_of(name: str, minutes: float, episodes: int, home: Path) -> Iterator[dict[str, Any]]:
    problem = aj.make_problem(name)
    home.mkdir(parents=True, exist_ok=True)
    if not (file := home / "guide.npz").exists():
        aj.learn(problem, minutes=minutes).save(file)
    learned = aj.Guide.load(file, problem)
    if (chosen := learned.use) == "nothing":  # That is the other row, so this one shows what the guide would do.
        learned = learned.replaced(use="values")
    for label, guide in ("guided", learned), ("unguided", None):
        solver = aj.make_solver("advt-wide", problem, guide=guide)
        solver = solver.replace(simulations=min(solver.simulations, SIMULATIONS))
        aj.sweep({"problems": [problem], "solvers": [solver], "episodes": episodes}, home / label)
        figures = aj.load_results(home / label)[0].to_dict()
        row = {"problem": name, "planner": label, "trial_chose": chosen} | {key: figures[key] for key in SHOWN}
        yield row | {f"cost_{key}": value for key, value in figures["constraints"][0].items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["constrainedlightdark", "constrainedvdptag"])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--episodes", type=int, default=256)
    parser.add_argument("--out", type=Path, default=Path("results/constrained"))
    options = parser.parse_args()
    rows = [
        row for name in options.problems for row in rows_of(name, options.minutes, options.episodes, options.out / name)
    ]
    writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{v:.5g}" if isinstance(v, float) else v for name, v in row.items()} for row in rows)


if __name__ == "__main__":
    main()
