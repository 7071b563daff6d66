"""Learns a guide for each bundled problem, and measures `advt-wide` with it, and its proposals alone.

    python experiments/guides/guides.py [--minutes M] [--seed S] [--out DIR] [PROBLEM[/VARIANT] ...]

A second run resumes. Every run prints the table of all that the folder holds, as CSV.
"""

import argparse
import csv
import sys
from pathlib import Path

import advt_jax as aj
from advt_jax.learning.trial import Proposals
from advt_jax.model.registry import registered
from advt_jax.planning.results import half_width
from advt_jax.xla.devices import usable_cores

SIMULATIONS = 32_768
EPISODES = {"tiger": 512, "lightdark1d": 512, "lightdark10": 1024, "rocksample": 1024, "conttag": 512, "lander": 128}
EPISODES |= {f"sensorplacement{joints}/paper": 128 for joints in (6, 8, 10, 12)}
"""Otherwise 256."""


def run(name: str, minutes: float, seed: int, out: Path) -> None:
    label, _, variant = name.partition("/")
    problem = aj.make_problem(label, variant=variant or None)
    folder = out / f"{name.replace('/', '-')}-{minutes:g}-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (file := folder / "guide.npz").exists():
        guide = aj.learn(problem, minutes=minutes, seed=seed)
        guide.report |= {"minutes": minutes, "cores": usable_cores()}
        guide.save(file)
    solvers = ["advt-wide", Proposals(guide=aj.Guide.load(file, problem), name="proposals alone")]
    table = {"problems": [problem], "solvers": solvers, "guide": file, "simulations": SIMULATIONS}
    aj.sweep(table | {"episodes": EPISODES.get(name, 256)}, folder / "results")


def report(out: Path) -> None:
    rows = []
    for folder in sorted(out.glob("*/results")):
        learned = aj.Guide.read(folder.parent / "guide.npz").report
        results = {result.solver: result for result in aj.load_results(folder)}
        figures = results["advt-wide"].to_dict()
        row = {name: figures[name] for name in ("problem", "variant", "episodes", "mean_return", "ci95")}
        row |= {name: figures[name] for name in ("success_rate", "simulations", "seconds_per_step")}
        row |= {f"learning_{name}": learned[name] for name in ("seed", "minutes", "cores", "seconds")}
        if alone := results.get("proposals alone"):
            gains = results["advt-wide"].returns - alone.returns
            row |= {"proposals_alone": alone.mean_return, "gain": float(gains.mean()), "gain_ci95": half_width(gains)}
        rows.append(row)
    writer = csv.DictWriter(sys.stdout, list({name: None for row in rows for name in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{v:.5g}" if isinstance(v, float) else v for name, v in row.items()} for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(registered()))
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0, help="Of the learning. The episodes are always those of seed 0.")
    parser.add_argument("--out", type=Path, default=Path("results/guides"))
    options = parser.parse_args()
    for name in options.problems:
        run(name, options.minutes, options.seed, options.out)
    report(options.out)


if __name__ == "__main__":
    main()
