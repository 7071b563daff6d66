"""Learns a guide for each bundled problem, and measures `advt-wide` with it, with its proposals alone, and without it.

    python experiments/guides/guides.py [--minutes M] [--seed S] [--episodes N] [--out DIR] [PROBLEM[/VARIANT] ...]

A second run resumes. Every run prints the table of all that the folder holds, as CSV.
"""

import argparse
import csv
import shutil
import sys
from pathlib import Path
from typing import Any

import advt_jax as aj
from advt_jax.model.registry import registered
from advt_jax.planning.intervals import half_width
from advt_jax.xla.devices import usable_cores

SIMULATIONS = 32_768
EPISODES = {"tiger": 512, "lightdark1d": 512, "lightdark10": 1024, "rocksample": 512, "conttag": 512, "lander": 128}
EPISODES |= dict.fromkeys(("cartpole", "triangulation", "lightdark2d", "lasertag", "obstacles2d"), 64)
EPISODES |= {f"sensorplacement{joints}/paper": 128 for joints in (6, 8, 10, 12)}
"""Otherwise 256."""
UNGUIDED_EPISODES = 32
"""The first of the same episodes. Without a guide, a step takes several times as long."""


def run(name: str, minutes: float, seed: int, episodes: int, out: Path) -> None:
    label, _, variant = name.partition("/")
    problem, home = aj.make_problem(label, variant=variant or None), out / name.replace("/", "-")
    folder = home / f"{minutes:g}-minutes-seed-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (file := folder / "guide.npz").exists():
        guide = aj.learn(problem, minutes=minutes, seed=seed)
        guide.report |= {"minutes": minutes, "cores": usable_cores()}
        guide.save(file)
    guide = aj.Guide.load(file, problem)

    def play(guide: aj.Guide | None, episodes: int, results: Path) -> None:
        solver = aj.make_solver("advt-wide", problem, guide=guide)
        solver = solver.replace(simulations=min(solver.simulations, SIMULATIONS))
        aj.sweep({"problems": [problem], "solvers": [solver], "episodes": episodes}, results)

    play(None, UNGUIDED_EPISODES, home / "unguided")
    if guide.parts.proposals is not None:
        play(guide.replaced(use="proposals"), episodes, folder / "proposals")
    if guide.use == "nothing" and episodes == UNGUIDED_EPISODES:  # The very same episodes.
        shutil.copytree(home / "unguided", folder / "guided", dirs_exist_ok=True)
    else:
        play(guide, episodes, folder / "guided")


def row_of(folder: Path) -> dict[str, Any]:
    guide, [guided] = aj.Guide.read(folder / "guide.npz"), aj.load_results(folder / "guided")
    figures = guided.to_dict()
    row = {name: figures[name] for name in ("problem", "variant", "episodes", "mean_return", "ci95")}
    row |= {name: figures[name] for name in ("success_rate", "simulations", "seconds_per_step")}
    row |= {f"learning_{name}": guide.report[name] for name in ("seed", "minutes", "cores")} | {"use": guide.use}
    for rival in folder / "proposals", folder.parent / "unguided":
        for result in aj.load_results(rival) if rival.exists() else []:
            count = min(len(result.returns), len(guided.returns))
            gains = guided.returns[:count] - result.returns[:count]
            row |= {rival.name: result.mean_return, f"over_{rival.name}": float(gains.mean())}
            row |= {f"over_{rival.name}_ci95": half_width(gains)}
    return row


def report(out: Path) -> None:
    rows = [row_of(results.parent.parent) for results in sorted(out.glob("*/*/guided/episodes.jsonl"))]
    writer = csv.DictWriter(sys.stdout, list({name: None for row in rows for name in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{v:.5g}" if isinstance(v, float) else v for name, v in row.items()} for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(registered()))
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0, help="Of the learning. The episodes are always those of seed 0.")
    parser.add_argument("--episodes", type=int, help="By default, each problem has its own number.")
    parser.add_argument("--out", type=Path, default=Path("results/guides"))
    options = parser.parse_args()
    for name in options.problems:
        run(name, options.minutes, options.seed, options.episodes or EPISODES.get(name, 256), options.out)
    report(options.out)


if __name__ == "__main__":
    main()
