"""Chooses where to measure, so as to find a source. It leaves find_source.png.

The problem has no reward but its `information_weight`, which pays for each nat that a reading tells.
"""

import advt_jax as aj


def main(readings: int = 12, episodes: int = 32) -> list[aj.Result]:
    problem = aj.make_problem("sourcefinding", horizon=readings)
    planner, at_random = aj.make_solver("advt-wide", problem), aj.make_solver("random", problem)
    results = [aj.evaluate(problem, solver, episodes=episodes) for solver in (planner, at_random)]
    for result in results:
        print(f"{result.solver}: {result.mean_return:.1f} ± {result.ci95:.1f} nats")

    recording = aj.record(problem, planner, episode=0)
    figure = aj.show(recording)  # Four moments, evenly spaced. The places that were measured go on top.
    for third, axes in enumerate(figure.axes):
        axes.plot(*recording.actions[: round(third * readings / 3)].T, "o", color="tab:blue", fillstyle="none")
    figure.savefig("find_source.png", dpi=70)
    return results


if __name__ == "__main__":
    main()
