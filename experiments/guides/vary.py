"""Sets one guide for a range of a parameter against guides that were learned for its ends and its middle.

    python experiments/guides/vary.py [--minutes M] [--seed S] [--out DIR] [PROBLEM ...]

A second run resumes. Every run prints the table of these problems, as CSV.
"""

import argparse
import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import advt_jax as aj
from advt_jax.planning.intervals import half_width

RANGES = {"lightdark1d": ("light", 6.0, 14.0), "rocksample": ("half_distance", 5.0, 35.0)}
SIMULATIONS, EPISODES = 8192, 256


def learned(problem: aj.Problem, file: Path, **options: Any) -> aj.Guide:
    if not file.exists():
        aj.learn(problem, **options).save(file)
    return aj.Guide.load(file, problem)


def played(problem: aj.Problem, guide: aj.Guide, folder: Path) -> aj.Result:
    solver = aj.make_solver("advt-wide", problem, guide=guide, simulations=SIMULATIONS)
    aj.sweep({"problems": [problem], "solvers": [solver], "episodes": EPISODES}, folder)
    return aj.load_results(folder)[0]


def rows_of(name: str, minutes: float, seed: int, home: Path) -> Iterator[dict[str, Any]]:
    parameter, low, high = RANGES[name]
    home.mkdir(parents=True, exist_ok=True)
    ranges = {parameter: (low, high)}
    for_range = learned(aj.make_problem(name), home / f"range-{seed}.npz", minutes=minutes, seed=seed, vary=ranges)
    for value in low, (low + high) / 2, high:
        problem = aj.make_problem(name).replace(**{parameter: value})
        for_value = learned(problem, home / f"{value:g}.npz", minutes=minutes)
        varied = played(problem, for_range, home / f"range-{seed}-at-{value:g}")
        own = played(problem, for_value, home / f"own-at-{value:g}")
        row = {"problem": name, "parameter": parameter, "value": value, "minutes": minutes, "episodes": EPISODES}
        row |= {"range_guide": varied.mean_return, "range_guide_ci95": varied.ci95}
        row |= {"own_guide": own.mean_return, "own_guide_ci95": own.ci95}
        gains = varied.returns - own.returns
        yield row | {"difference": float(gains.mean()), "difference_ci95": half_width(gains)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(RANGES))
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0, help="Of the guide for the range. The others have 0.")
    parser.add_argument("--out", type=Path, default=Path("results/vary"))
    options = parser.parse_args()
    rows = [
        row
        for name in options.problems
        for row in rows_of(name, options.minutes, options.seed, options.out / f"{name}-{options.minutes:g}-minutes")
    ]
    writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{v:.5g}" if isinstance(v, float) else v for name, v in row.items()} for row in rows)


if __name__ == "__main__":
    main()
