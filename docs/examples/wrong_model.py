"""Asks what a wrong model costs: a vehicle turns less or more sharply than its planner thinks.

It leaves wrong_model.png, and the results folder results/wrong_model. A run that was stopped goes on from there.
"""

import numpy as np
from matplotlib.figure import Figure

import advt_jax as aj


def main(degrees: tuple[float, ...] = (11, 12, 13, 14), episodes: int = 12) -> dict[str, list[aj.Result]]:
    table = {"problems": ["triangulation"], "solvers": ["advt-wide"], "episodes": episodes}
    turns = np.radians(degrees).tolist()
    results = {
        "the planner assumes 12°": aj.sweep(table | {"grid": {"world.turn": turns}}, "results/wrong_model"),
        "the planner knows": aj.sweep(table | {"grid": {"turn": turns}}, "results/wrong_model"),
    }  # `advt report results/wrong_model` prints the table.

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for label, cells in results.items():
        means, intervals = [cell.mean_return for cell in cells], [cell.ci95 for cell in cells]
        print(label, np.round(means, 1), "±", np.round(intervals, 1))
        axes.errorbar(degrees, means, intervals, marker="o", capsize=3, label=label)
    axes.set(xlabel="the vehicle's sharpest turn, in degrees a step", ylabel="mean return, with 95% interval")
    axes.legend()
    figure.savefig("wrong_model.png")
    return results


if __name__ == "__main__":
    main()
