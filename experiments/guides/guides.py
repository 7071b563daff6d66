"""Learns a guide for each bundled problem, and measures `advt-wide` with it.

    python experiments/guides/guides.py [--minutes M] [--seed S] [--episodes N] [--out DIR] [PROBLEM[/VARIANT] ...]

A guide that its own trial leaves out is not played, since the planner is then the unguided one. One that is searched
on is also played by its proposals alone. A second run resumes, and prints the table of all that the folder holds.
"""

import argparse
import csv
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


def run(name: str, minutes: float, seed: int, episodes: int, out: Path) -> None:
    label, _, variant = name.partition("/")
    problem = aj.make_problem(label, variant=variant or None)
    folder = out / name.replace("/", "-") / f"{minutes:g}-minutes-seed-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (file := folder / "guide.npz").exists():
        guide = aj.learn(problem, minutes=minutes, seed=seed)
        guide.report |= {"minutes": minutes, "cores": usable_cores()}
        guide.save(file)
    guide = aj.Guide.load(file, problem)
    if not guide.use.is_left_out:
        play(problem, guide, episodes, folder / "guided")
    if guide.use == "values":
        play(problem, guide.replaced(use="proposals"), episodes, folder / "proposals")


def play(problem: aj.Problem, guide: aj.Guide, episodes: int, folder: Path) -> None:
    solver = aj.make_solver("advt-wide", problem, guide=guide, simulations=SIMULATIONS)
    aj.sweep({"problems": [problem], "solvers": [solver], "episodes": episodes}, folder)


def row_of(folder: Path) -> dict[str, Any]:
    guide = aj.Guide.read(folder / "guide.npz")
    row: dict[str, Any] = {"problem": folder.parent.name, "use": guide.use}
    row |= {f"learning_{name}": guide.report[name] for name in ("seed", "minutes", "cores")}
    row |= dict(zip(("state_iterations", "belief_iterations"), guide.report["iterations"], strict=True))
    if (folder / "guided").exists():
        (result,) = aj.load_results(folder / "guided")
        row |= {"episodes": len(result.returns), "mean_return": result.mean_return, "ci95": result.ci95}
        row |= {"seconds_per_step": result.seconds_per_step}
    if (folder / "proposals").exists():
        alone = aj.load_results(folder / "proposals")[0].returns
        gains = result.returns[: len(alone)] - alone  # A stopped run leaves fewer.
        row |= {"over_proposals": float(gains.mean()), "over_proposals_ci95": half_width(gains)}
    return row


def report(out: Path) -> None:
    rows = [row_of(file.parent) for file in sorted(out.glob("*/*/guide.npz"))]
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
