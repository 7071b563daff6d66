"""Scores source finding by sPCE, from the histories alone, with its own likelihood and no filter.

    python experiments/objectives/spce.py [--solver NAME] [--episodes N] [--seed S] [--out DIR]

A second run resumes. It prints one row of CSV.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

import advt_jax as aj
from advt_jax.planning.intervals import half_width

CONTRASTS = 10**6


def spce(source: np.ndarray, points: np.ndarray, readings: np.ndarray, random: np.random.Generator) -> float:
    """The log of the history's likelihood under the true source, over its mean under that and the contrasts."""
    x, y = np.vstack([source, random.random((CONTRASTS, 2))]).T.astype(np.float32, order="C")
    scores = np.zeros_like(x)
    for (at_x, at_y), reading in zip(points, readings, strict=True):
        means = np.log(0.1 + 1 / (1e-4 + (x - at_x) ** 2 + (y - at_y) ** 2))
        scores -= ((reading - means) / 0.5) ** 2 / 2
    return float(scores[0] - logsumexp(scores) + np.log(len(scores)))


def play(problem: aj.Problem, solver: aj.Planner, seed: int, episode: int) -> dict[str, float]:
    started = time.process_time()
    recording = aj.record(problem, solver, seed=seed, episode=episode)
    seconds = (time.process_time() - started) / len(recording.actions)
    score = spce(recording.states[0], recording.actions, recording.observations, np.random.default_rng([seed, episode]))
    return {"spce": score, "return": recording.discounted_return, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", default="advt-wide")
    parser.add_argument("--episodes", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/spce"))
    options = parser.parse_args()
    problem = aj.make_problem("sourcefinding")
    solver = aj.make_solver(options.solver, problem)
    options.out.mkdir(parents=True, exist_ok=True)
    file = options.out / f"{options.solver}-seed-{options.seed}.jsonl"
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for episode in range(len(rows), options.episodes):
        rows.append(play(problem, solver, options.seed, episode))
        with file.open("a") as lines:
            print(json.dumps(rows[-1]), file=lines)
    scores, returns, seconds = (np.array([row[name] for row in rows]) for name in ("spce", "return", "seconds"))
    print("solver,simulations,episodes,spce,spce_ci95,mean_return,ci95,median_seconds_per_step")
    figures = scores.mean(), half_width(scores), returns.mean(), half_width(returns), np.median(seconds)
    print(options.solver, solver.budget, len(rows), *(f"{figure:.4g}" for figure in figures), sep=",")


if __name__ == "__main__":
    main()
