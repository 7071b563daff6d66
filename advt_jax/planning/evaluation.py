"""Evaluates a solver on many independent episodes."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from advt_jax.errors import AdvtWarning, ModelError
from advt_jax.model.objective import plain_limit
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import NO_HORIZON, Problem
from advt_jax.model.registry import identify
from advt_jax.planning.batch import Batch
from advt_jax.planning.intervals import describe_cost
from advt_jax.planning.preflight import Setup, require_memory
from advt_jax.planning.results import EPISODE, Result, episode_type
from advt_jax.planning.shard import Job
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine


def evaluate(
    problem: Problem,
    solver: Planner,
    *,
    world: Problem | None = None,
    episodes: int = 128,
    seed: int = 0,
    max_steps: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Plans whole episodes against the problem's own model or another `world`, on every core or accelerator.

    Episode i of a seed has the same start and the same noise under every solver and batch size.

    Args:
      problem: The POMDP.
      solver: The search's settings, or a `Policy`.
      world: The truth, if it differs from the planner's model. It also gives the rewards and the horizon.
      episodes: How many to run.
      seed: From 0 to 2³² − 1.
      max_steps: Takes the place of the problem's horizon. It cuts an endless task without the planner's knowing, and by
        default does so where the discount has fallen to a thousandth.
      batch_size: The most episodes that run at once, rounded down to a multiple of the devices. A CPU core runs
        one. By default it suits the device and its memory.
      progress: Whether to show a bar on standard error. By default, only on a terminal.
    """
    episodes, seed = (whole_number("episodes", episodes, 1, LAST_SEED), whole_number("seed", seed, 0, LAST_SEED))
    require_memory(episodes * EPISODE.itemsize, f"the results of {episodes:,} episodes")
    if max_steps is not None:
        horizon = whole_number("max_steps", max_steps, 1, NO_HORIZON)
        world = (world or problem).replace(horizon=horizon)
        problem = problem if problem.horizon is None else problem.replace(horizon=horizon)
    setup = Setup.checked(problem, solver, world).with_an_end()
    records = np.zeros(episodes, episode_type(plain_limit(setup.world)))
    with progress_bar(episodes, progress) as advance:
        batch = Batch(setup, episodes, batch_size)
        for job, record in batch.run(Job(setup, seed, index) for index in range(episodes)):
            if isinstance(record, ModelError):
                raise record
            records[job.episode] = record
            advance(1)
    if doubts := int(records["doubts"].sum()):
        message = (
            f"{doubts:,} of {records['steps'].sum():,} belief updates were unreliable, so plans may have been misled"
        )
        warnings.warn(message, AdvtWarning, stacklevel=2)
    name, variant = identify(problem)
    result = Result(
        name,
        variant,
        solver.name,
        seed,
        solver.budget,
        records,
        batch.devices,
        batch.compile_seconds,
        batch.live_share,
        heuristic=solver.leaf_values(problem),
        random_rollout=solver.parameters().get("random_rollout"),
        cost_limit=plain_limit(setup.world),
        device=batch.device,
        discount=float(setup.world.discount),
        horizon=setup.world.horizon,
        gradients=engine(solver).uses_gradients(problem),
    )
    _warn_of_broken_limits(result)
    return result


def _warn_of_broken_limits(result: Result) -> None:
    for cost in result.cost_figures():
        if cost["verdict"] == "broken":
            steps = int(result.episodes["over_limit"].sum())
            cause = f"; at {steps:,} steps no plan kept it, and the planner spent least" if steps else ""
            warnings.warn(f"the mean cost is {describe_cost(cost)}{cause}", AdvtWarning, stacklevel=3)


@contextlib.contextmanager
def progress_bar(total: int, shown: bool | None, unit: str = "episodes") -> Iterator[Callable[[int], None]]:
    """Shows a bar with the time left on standard error, and yields a function that advances it."""
    if not (sys.stderr is not None and sys.stderr.isatty() if shown is None else shown):
        yield lambda count: None
        return
    from rich import progress as bars  # It is slow to import.
    from rich.console import Console

    columns = bars.TextColumn(unit), bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=2, speed_estimate_period=300) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda count: bar.advance(task, count)
