"""A robot must stop exactly at 0, and knows where it is only near a light. It leaves light_detour.png.

A search sees a few steps of feedback, and the detour takes more. A guide, learned from the model, knows its worth.
"""

import jax
from matplotlib.figure import Figure

import advt_jax as aj


def main(iterations: int = 25, episodes: int = 32) -> list[aj.Result]:
    problem = aj.make_problem("lightdark1d")
    guide = aj.learn(problem, iterations=iterations)  # Keep it with guide.save("guide.npz").
    solvers = {
        "without a guide": aj.make_solver("advt-wide", problem),
        "with a guide": aj.make_solver("advt-wide", problem, guide=guide, simulations=16_384),
    }

    figure, results = Figure(figsize=(9, 4), layout="constrained"), []
    for axes, (name, solver) in zip(figure.subplots(1, 2), solvers.items(), strict=True):
        result = aj.evaluate(problem, solver, episodes=episodes)
        print(result.summary())
        results.append(result)

        recording = aj.record(problem, solver, episode=0)
        problem.draw(axes, recording.states, jax.tree.map(lambda leaf: leaf[-1], recording.particles))
        axes.set_title(f"{name}: mean return {result.mean_return:.0f} ± {result.ci95:.0f}")
    axes.legend()
    figure.savefig("light_detour.png")
    return results


if __name__ == "__main__":
    main()
