"""Slopes, designs and fits against closed forms: `python experiments/design/closed_forms.py [PART ...]`.

The parts are exact, guided, coverage, cost, tpe and fits. It needs the `tune` extra, and the models of the tests.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from runpy import run_path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import optuna

import advt_jax as aj
from advt_jax.planning.intervals import half_width

models = SimpleNamespace(**run_path(str(Path(__file__).parents[2] / "tests" / "design" / "models.py")))
RICCATI, RICCATIS = models.Riccati(refresh_below=0), models.Riccatis(refresh_below=0)
IDLE = aj.Policy(particles=16, refresh_below=0)
BY_GAIN, BY_NOISE = (float(slope) for slope in jax.grad(models.best_return, (0, 1))(1.0, 0.5))
BY_SHARP_NOISE, BY_RADIUS = float(jax.grad(models.best_return, 1)(1.0, 0.05)), float(jax.grad(models.darts_return)(0.5))


def wide(problem: aj.Problem) -> Any:
    return aj.make_solver("advt-wide", problem)


def show(label: str, slopes: Any, exact: dict[str, float]) -> None:
    for name, value in exact.items():
        found = f"{slopes.mean[name]:.4g} ± {slopes.ci95[name]:.2g}"
        print(
            f"{label}, {name}: {found} for {value:.4g}, by {slopes.estimators[name]} on {slopes.episodes}", flush=True
        )


def exact() -> None:
    problem, slopes = models.Regulator(), {"noise": BY_NOISE, "gain": BY_GAIN}
    show("advt-wide", aj.sensitivity(problem, wide(problem), slopes, episodes=2048), slopes)
    show(
        "sharp",
        aj.sensitivity(models.Regulator(noise=0.05), RICCATI, "noise", episodes=4096),
        {"noise": BY_SHARP_NOISE},
    )
    show("darts", aj.sensitivity(models.Dart(), IDLE, "radius", episodes=8192), {"radius": BY_RADIUS})
    for start in 0.15, 1.5:
        design = aj.optimize_problem(
            problem.replace(noise=start), wide(problem), {"noise": (0.1, 2.0)}, price=lambda each: 0.25 / each.noise**2
        )
        print(f"from {start}, for 0.4974:", design.summary().replace("\n", "; "), flush=True)


def guided() -> None:
    """Each guide's proposals play alone."""
    cases = [
        (aj.make_problem("tiger"), {"accuracy": 268.855}, 256),
        (models.Regulator(), {"noise": BY_NOISE, "gain": BY_GAIN}, 8192),
    ]
    for problem, slopes, episodes in cases:
        guide = aj.learn(problem, minutes=2, progress=False).replaced(use="proposals")
        solver = aj.make_solver("advt-wide", problem, guide=guide)
        show("guided", aj.sensitivity(problem, solver, slopes, episodes=episodes), slopes)


def coverage(runs: int = 100) -> None:
    cases = [
        (models.Regulator(), RICCATI, {"noise": BY_NOISE, "gain": BY_GAIN}),
        (models.Dart(), IDLE, {"radius": BY_RADIUS}),
    ]
    for problem, solver, slopes in cases:
        found = [aj.sensitivity(problem, solver, slopes, seed=seed) for seed in range(runs)]
        for name, value in slopes.items():
            print(
                f"{name}: {sum(abs(each.mean[name] - value) <= each.ci95[name] for each in found)} of {runs}",
                flush=True,
            )


def cost() -> None:
    def seconds(function: Callable[..., Any], *arguments: Any, episodes: int) -> float:
        started = time.perf_counter()
        function(*arguments, episodes=episodes)
        return time.perf_counter() - started

    problem = models.Regulators()
    for solver, episodes in (RICCATIS, 256), (wide(problem), 64):
        ratios = [
            seconds(aj.sensitivity, problem, solver, ["gain", "noise"], episodes=episodes)
            / seconds(aj.evaluate, problem, solver, episodes=episodes)
            for _ in range(4)
        ]
        print(f"{solver.name}: {np.round(ratios[1:], 2)} times evaluate, once compiled", flush=True)


def tpe(seeds: int = 3, episodes: int = 32) -> None:
    """Five regulators' gains and sensors, each at a price of its own. TPE gets ten times the episodes."""
    bounds, prices = {"gain": (0.3, 3.0), "noise": (0.3, 3.0)}, np.linspace(0.25, 1.5, 5)
    problem = models.Regulators()

    def price(design: Any) -> float:
        return float(np.sum(prices / design.noise**2 + prices[::-1] * design.gain**2))

    def worth(design: Any) -> float:
        return float(jax.vmap(models.best_return)(design.gain, design.noise).sum()) - price(design)

    def design_of(values: dict[str, float]) -> aj.Problem:
        return problem.replace(**{name: np.array([values[f"{name}{i}"] for i in range(5)]) for name in bounds})

    def objective(trial: optuna.Trial) -> float:
        values = {
            f"{name}{i}": trial.suggest_float(f"{name}{i}", *bounds[name], log=True)
            for name in bounds
            for i in range(5)
        }
        design = design_of(values)
        return aj.evaluate(
            design, RICCATIS, episodes=episodes, seed=trial.study.user_attrs["seed"]
        ).mean_return - price(design)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print(f"the start is worth {worth(problem):.2f}")
    for seed in range(seeds):
        climbed = aj.optimize_problem(problem, RICCATIS, bounds, price=price, seed=seed)
        study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
        study.set_user_attr("seed", seed)  # Its trials share their episodes, which spares it much noise.
        study.optimize(objective, n_trials=10 * climbed.played // episodes)
        ours, theirs = worth(climbed.problem), worth(design_of(study.best_params))
        print(f"seed {seed}: {ours:.2f} from {climbed.played:,} episodes, and TPE {theirs:.2f}", flush=True)


def fits(runs: int = 40) -> None:
    """Each data set has 20 logs of random actions."""
    truth, covered, errors = {"gain": 1.0, "noise": 0.5}, [], []
    for seed in range(runs):
        random = np.random.default_rng(seed)
        actions = random.uniform(-1, 1, (20, 10))
        states = random.normal(size=(20, 1)) + np.cumsum(actions + random.normal(0, 0.5, actions.shape), axis=1)
        logs = list(zip(actions[..., None], states + random.normal(0, 0.5, states.shape), strict=True))
        fit = aj.fit_parameters(models.Regulator(gain=0.6, noise=1.0), truth, logs, seed=seed)
        covered.append([fit.intervals[name][0] <= value <= fit.intervals[name][1] for name, value in truth.items()])
        errors.append([fit.parameters[name] - value for name, value in truth.items()])
        jax.clear_caches()
    for name, hits, error in zip(truth, np.transpose(covered), np.transpose(errors), strict=True):
        print(f"{name}: {hits.sum()} of {runs}, with a mean error of {error.mean():.3f} ± {half_width(error):.3f}")


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in (exact, guided, coverage, cost, tpe, fits)}
    for name in sys.argv[1:] or parts:
        parts[name]()
