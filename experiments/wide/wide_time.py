"""Return against time for `advt-wide`, from about 5 ms to 1 s a step: `python experiments/wide/wide_time.py [DIR]`.

A second run resumes. It prints the figures as CSV, and draws DIR/time.png.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import advt_jax as aj

PROBLEMS = "pushbox2d", "parking3d", "sensorplacement12"
EPISODES = {2**14: 128, 2**16: 128, 2**17: 128, 2**19: 64, 2**22: 16}
"""By the budget."""


def main(out: Path) -> None:
    for simulations, episodes in EPISODES.items():
        table = {"problems": PROBLEMS, "solvers": "advt-wide", "grid": {"simulations": [simulations]}}
        aj.sweep(table | {"episodes": episodes}, out)
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    print("problem,simulations,episodes,ms_per_step,mean_return,ci95")
    for axes, name in zip(figure.subplots(1, len(PROBLEMS)), PROBLEMS, strict=True):
        results = sorted((each for each in aj.load_results(out) if each.problem == name), key=lambda r: r.simulations)
        points = [(1e3 * result.seconds_per_step, result.mean_return, result.ci95) for result in results]
        for result, point in zip(results, points, strict=True):
            print(name, result.simulations, len(result.returns), *(f"{value:.4g}" for value in point), sep=",")
        axes.errorbar(*zip(*points, strict=True), marker="o", capsize=3, label="advt-wide, with 95% intervals")
        for (source, mean, _), style in zip(aj.make_problem(name).published("advt-wide"), (":", "--"), strict=True):
            axes.axhline(mean, color="grey", linestyle=style, label=f"{source} published, at 1 s")
        axes.set(title=name, xscale="log", xlabel="ms of one core a step", ylabel="mean return")
    axes.legend(frameon=False)
    figure.savefig(out / "time.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/time"))
