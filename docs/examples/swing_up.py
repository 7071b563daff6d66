"""Swings up a cart-pole whose speeds are hidden, with no heuristic and no learning. It leaves swing_up.gif."""

import advt_jax as aj


def main(steps: int = 100, episodes: int = 4) -> aj.Result:
    problem = aj.make_problem("cartpole", horizon=steps)
    solver = aj.make_solver("advt-wide", problem)

    result = aj.evaluate(problem, solver, episodes=episodes)
    print(result.summary())

    aj.show(aj.record(problem, solver, episode=0), "swing_up.gif")
    return result


if __name__ == "__main__":
    main()
