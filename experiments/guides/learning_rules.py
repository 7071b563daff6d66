"""Takes each rule out of learning in turn: `python experiments/guides/learning_rules.py [DIR [PROBLEM ...]]`.

A figure is the mean return that a stage reaches in its own episodes that never explore. It prints those of all that
the folder holds, as CSV. A second run resumes. The rules are no settings, so each is patched out.
"""

import contextlib
import math
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_jax.learning import initial
from advt_jax.learning.episodes import Trajectory
from advt_jax.learning.exploring import archive, survey
from advt_jax.learning.family import Family
from advt_jax.learning.fitting import stages
from advt_jax.learning.fitting.checkpoints import Checkpoint, Checkpoints
from advt_jax.learning.trial import Trial

SEEDS, ITERATIONS, FURTHER_ROUNDS = (1000, 1001, 1002), {"states": 120, "beliefs": 60}, 2000
UNBOUNDED = ["unstable", "cartpole", "triangulation", "lightdark2d", "lqg"]
OTHERS = ["lander", "parking2d", "pushbox2d", "vdptag", "rocksample", "lightdark10", "conttag"]
WITH_BELIEFS = ["rocksample", "lightdark10", "lightdark2d", "conttag", "lasertag"]

runaway = survey._runaway


class Unstable(aj.Problem):
    """An upright pole, linearised, which can't be caught once it leans far. No bundled problem runs away so fast."""

    action_space = aj.Box([-1.0], [1.0])
    horizon, discount = 100, 0.99

    def initial_state(self, key: Array) -> Array:
        return 0.1 * jax.random.normal(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state + 0.25 * jnp.stack([state[1], state[0] + action[0] + 0.2 * jax.random.normal(key)])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state[:1] + 0.05 * jax.random.normal(key, (1,))

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.sum(next_state**2) - 0.1 * action[0] ** 2

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def no_limit(*arguments: Any) -> Any:
    return runaway(*arguments)._replace(cost_limit=np.float32(math.inf))


def one_shelf(surprises: np.ndarray, goes_on: np.ndarray) -> np.ndarray:
    return np.full(goes_on.shape, archive.USUAL)


def constant_rate(stage: stages.Stage) -> float:
    return stages.SLOW_RATE if stage.name == "beliefs" else stages.LEARNING_RATE


LONG_MEMORY = patch.object(stages, "BUFFER_SEGMENTS", 8 * stages.BUFFER_SEGMENTS)
ONE_SHELF = [
    patch.multiple(survey, shelves_of=one_shelf, BETTER=archive.USUAL, ACTION_SIZES=(1,)),
    patch.object(stages, "shelves_of", one_shelf),
]
ONE_RATE = stages.BELIEFS._replace(has_noisy_targets=False)
CONSTANT_RATE = patch.object(stages.Stage, "_critic_rate", constant_rate)
RULES: dict[tuple[str, str], tuple[list[Any], list[str]]] = {
    ("states", "whole"): ([], UNBOUNDED + OTHERS),
    ("states", "offset"): ([patch.object(initial, "_offset", lambda *_: None)], UNBOUNDED),
    ("states", "runaway"): ([patch.object(survey, "_runaway", no_limit)], UNBOUNDED),
    ("states", "relative errors"): ([patch.object(Checkpoints, "usual_return", math.inf)], [*UNBOUNDED, "lander"]),
    ("states", "optimism"): (
        [patch.object(stages, "STATES", stages.STATES._replace(first_expectile=0.5))],
        UNBOUNDED + OTHERS,
    ),
    ("states", "shelves"): (ONE_SHELF, UNBOUNDED + OTHERS),
    ("beliefs", "whole"): ([], WITH_BELIEFS),
    ("beliefs", "slow rate"): ([patch.object(stages, "BELIEFS", ONE_RATE)], WITH_BELIEFS),
    ("beliefs", "falling rate"): ([CONSTANT_RATE], WITH_BELIEFS),
    ("beliefs", "short memory"): ([LONG_MEMORY], WITH_BELIEFS),
}


def learned_return(problem: aj.Problem, trajectories: list[Trajectory], seed: int, last_stage: str) -> float:
    family, random = Family.of([problem]), np.random.default_rng(seed)
    found = survey.survey(family, trajectories, random, lambda rounds: rounds / FURTHER_ROUNDS)

    def trained(start: Checkpoint) -> Checkpoint:
        stage = stages.Stage(family, found, random, start, None)
        for iteration in range(count := ITERATIONS[stage.name]):
            stage.iterate(iteration / count)
        return stage.best()

    best = trained(Checkpoint(initial.fresh_parts(problem, found, {}, random), np.zeros(0)))
    if last_stage == "beliefs":
        best = trained(best._replace(parts=initial.with_beliefs(problem, best.parts, random)))
    return float(best.returns.mean())


def run(out: Path, name: str) -> None:
    problem, trajectories = Unstable() if name == "unstable" else aj.make_problem(name), None
    for (stage, rule), (patches, names) in RULES.items():
        for seed in SEEDS:
            if name not in names or (file := out / f"{stage},{rule},{name},{seed}").exists():
                continue
            trajectories = trajectories or Trial([problem], SEEDS[0], None).open()
            with contextlib.ExitStack() as stack:
                for each in patches:
                    stack.enter_context(each)
                file.write_text(f"{learned_return(problem, trajectories, seed, stage):.5g}")


def main(out: Path, names: list[str]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        run(out, name)
    print("stage,without,problem,seed,return")
    for file in sorted(out.iterdir()):
        print(file.name, file.read_text(), sep=",")


if __name__ == "__main__":
    every_problem = list(dict.fromkeys(UNBOUNDED + OTHERS + WITH_BELIEFS))
    main(Path(sys.argv[1] if sys.argv[1:] else "results/learning-rules"), sys.argv[2:] or every_problem)
