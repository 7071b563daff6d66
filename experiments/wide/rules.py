"""Takes each rule out of `advt-wide` in turn: `python experiments/wide/rules.py [DIR [RULE ...]]`.

It prints the paired differences as CSV, on the tuning seed. A second run resumes. The rules are no settings, so each is
patched out in a process of its own.
"""

import dataclasses
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_jax.planning.intervals import half_width
from advt_jax.search.wide import information, search, solver, verdict
from advt_jax.search.wide.plans import trial
from advt_jax.search.wide.tree.codebook import Codebook

SEED = 1000
WITH_HEURISTIC = {"parking2d": 128, "pushbox2d": 128, "sensorplacement8": 128, "conttag": 64, "vdptag": 48}
WITH_ROUGH_HEURISTIC = {"rough-triangulation": 64, "rough-cartpole": 16, "rough-lander": 64}
WITHOUT_HEURISTIC = {
    "cartpole": 24,
    "triangulation": 64,
    "lander": 64,
    "obstacles2d": 64,
    "rocksample": 64,
    "tiger": 128,
}
EPISODES = WITH_HEURISTIC | WITH_ROUGH_HEURISTIC | WITHOUT_HEURISTIC

value_after_slips, with_heuristic = verdict._value_after_slips, verdict.with_heuristic


def no_slip(plans: Any, *others: Any) -> Array:
    return value_after_slips(dataclasses.replace(plans, steps_left=0), *others)


def no_lead(key: Array, search: Any, shape: Any, tree: Any, plans: Any, lead: Array) -> verdict.Verdict:
    return with_heuristic(key, search, shape, tree, plans, 0 * lead)


def no_credits(plans: Any, rewards: Array, *_: Any) -> Array:
    return jnp.zeros(rewards.shape[1:])


def hashed(codebook: Codebook, prints: Array) -> Array:
    return (prints >> 16) * len(codebook.known) >> 16


RULES: dict[str, tuple[Any, list[str]]] = {
    "slip": (patch.object(verdict, "_value_after_slips", no_slip), [*WITH_ROUGH_HEURISTIC, *WITH_HEURISTIC]),
    "lead": (patch.object(verdict, "with_heuristic", no_lead), [*WITH_ROUGH_HEURISTIC, *WITH_HEURISTIC]),
    "credit": (patch.object(trial, "_credits", no_credits), [*WITHOUT_HEURISTIC]),
    "events": (patch.object(trial, "_last_event", lambda stakes: 0), [*WITHOUT_HEURISTIC]),
    "codebook": (patch.object(Codebook, "numbers", hashed), ["tiger", "rocksample", "parking2d", "pushbox2d"]),
    "bonus": (patch.object(information, "LATER_STEPS", 0.0), [*WITH_HEURISTIC, "rough-triangulation"]),
    "screening": (
        patch.object(search, "screened", lambda key, loop, tail, tree, size: tree),
        [*WITH_HEURISTIC, "triangulation", "lander", "obstacles2d"],
    ),
    "gradient": (patch.object(solver, "has_gradient", lambda *_: False), ["cartpole", "triangulation", "lander"]),
}


def make_problem(name: str) -> aj.Problem:
    """A rough heuristic is the first that a user might write: the reward of staying where one is, for one step."""
    problem = aj.make_problem(name.removeprefix("rough-"))
    if not name.startswith("rough-"):
        return problem

    def heuristic(self: aj.Problem, key: Array, state: Any) -> Any:
        return self.reward(state, jnp.asarray(self.action_space.rest), state)

    rough: aj.Problem = type("Rough", (type(problem),), {"heuristic": heuristic})(**problem.parameters())
    return rough


def returns(out: Path, name: str, rule: str | None) -> np.ndarray:
    if rule is not None:
        RULES[rule][0].start()
    table = {"problems": [make_problem(name)], "solvers": ["advt-wide"], "episodes": EPISODES[name], "seed": SEED}
    return aj.sweep(table, out / name / (rule or "whole"))[0].returns


def main(out: Path, rules: list[str]) -> None:
    print("rule,problem,episodes,whole,whole_ci95,change_without,change_ci95")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for rule in rules:
            for name in RULES[rule][1]:
                whole, without = (pool.submit(returns, out, name, each).result() for each in (None, rule))
                figures = [f(values) for values in (whole, without - whole) for f in (np.mean, half_width)]
                print(rule, name, len(whole), *(f"{figure:.4g}" for figure in figures), sep=",", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/rules"), sys.argv[2:] or list(RULES))
