"""Fits a problem's parameters to logged actions and observations."""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief import bootstrap
from advt_jax.belief.history import Record, Use
from advt_jax.belief.particles import take
from advt_jax.errors import AdvtWarning, InputError, lookup
from advt_jax.gradients.ascent import ascend
from advt_jax.model import calls
from advt_jax.model.observations import conform
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem, State, defines
from advt_jax.model.signatures import check_signatures
from advt_jax.xla.control import select

if TYPE_CHECKING:
    from optax import GradientTransformation

Log = tuple[ArrayLike, ArrayLike]
"""One episode from its start: its actions [steps, size], and the observation after each.

If the problem `observes_start`, there may be one more observation, which comes first.
"""


MOST_LOSS = 10
"""In nats. A fit whose log-likelihood falls by more has lost its way."""


class Fit(NamedTuple):
    """The fitted problem, its fitted values by name, and the log-likelihood at each iteration."""

    problem: Problem
    parameters: dict[str, Any]
    history: np.ndarray


def log_evidence(problem: Problem, logs: Sequence[Log], key: Array, *, particles: int = 512) -> Array:
    """A particle filter's estimate of the log-likelihood of the logs' observations, for `jax.grad`.

    Gradients pass along each particle's path, and through resampling by the stop-gradient weights of Ścibior
    and Wood (2021). That estimates the true score consistently, which ignoring the resampling does not.
    """
    if not defines(problem, "log_likelihood"):
        raise InputError(f"fitting needs a likelihood, and {type(problem).__name__} has no log_likelihood")
    particles = whole_number("particles", particles, 1)
    records = _padded(problem, logs)
    keys = jax.random.split(calls.model_key(problem, key), len(logs))
    return jnp.sum(jax.vmap(lambda key, log: _episode_evidence(problem, key, log, particles))(keys, records))


def _episode_evidence(problem: Problem, key: Array, records: Record, count: int) -> Array:
    start_key, key = jax.random.split(key)
    states = bootstrap.draw_starts(problem, jax.random.split(start_key, count), None)
    start = states, jnp.zeros(count) - np.log(count)
    steps = jax.random.split(key, len(records.use)), records
    evidence = jax.lax.scan(lambda carry, step: _filter_step(problem, *carry, *step), start, steps)[1]
    return jnp.where(jnp.any(evidence == -jnp.inf), -jnp.inf, jnp.sum(evidence))


def _filter_step(
    problem: Problem, states: State, log_weights: Array, key: Array, record: Record
) -> tuple[tuple[State, Array], Array]:
    """Returns the next particles with their log-weights, and the log-likelihood of the observation."""
    count = len(log_weights)
    keys = jax.random.split(key, count + 1)
    resample_key, particle_keys = keys[0], keys[1:]

    def advance(keys: Array, states: State) -> tuple[State, Array]:
        moved = select(
            record.use == Use.START, states, bootstrap.predict(problem, keys, states, record.action, jax.vmap)
        )
        return moved, bootstrap.log_likelihoods(problem, keys, states, moved, record, jax.vmap)

    # A particle that diverges gets no weight. But 0 times its NaN would still spoil the gradient, so a
    # first pass finds it, and the second runs a finite particle in its place.
    finite = bootstrap.without_nan(*jax.lax.stop_gradient(advance(particle_keys, states))) > -jnp.inf
    stand_ins = jnp.where(finite, jnp.arange(count), jnp.argmax(finite))
    moved, scores = advance(*take((particle_keys, states), stand_ins))
    log_weights += jnp.where(record.use == Use.NOTHING, 0, jnp.where(finite, scores, -jnp.inf))
    evidence = jax.nn.logsumexp(log_weights)

    resampled = bootstrap.resample(resample_key, (moved, log_weights), jax.lax.stop_gradient(log_weights), count)
    moved, inherited = resampled[0], resampled[1] - evidence
    return (moved, inherited - jax.lax.stop_gradient(inherited) - np.log(count)), evidence


def fit_parameters(
    problem: Problem,
    names: str | Iterable[str],
    logs: Sequence[Log],
    *,
    signed: Iterable[str] = (),
    particles: int = 512,
    iterations: int = 100,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
) -> Fit:
    """Maximises `log_evidence` over the named parameters, from their values in `problem`.

    Each of the `logs` is one episode from its start, as a pair of its actions and the observation after each.
    A parameter that starts positive is fitted on a log scale, and so stays positive, unless it is `signed`.
    """
    check_signatures(problem)
    seed = whole_number("seed", seed, 0, LAST_SEED)
    real = {
        name: value for name, value in problem.parameters().items() if isinstance(value, float | np.ndarray | Array)
    }
    names = [lookup("real-valued parameter", name, real) for name in ([names] if isinstance(names, str) else names)]
    signed = [lookup("fitted parameter", name, names) for name in signed]
    start = {name: jnp.asarray(real[name], float) for name in names}
    positive = {name: name not in signed and bool(jnp.all(value > 0)) for name, value in start.items()}

    def values(shifts: dict[str, Array]) -> dict[str, Array]:
        return {
            name: value * jnp.exp(shifts[name])
            if positive[name]
            else value + shifts[name] * jnp.maximum(jnp.abs(value), 1)
            for name, value in start.items()
        }

    def objective(shifts: dict[str, Array], iteration: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), iteration)
        return log_evidence(problem.replace(**values(shifts)), logs, key, particles=particles)

    points, history = ascend(objective, jax.tree.map(jnp.zeros_like, start), iterations, optimizer, 0.1)
    if not any(np.any(shifts) for shifts in points.values()) and iterations > 1:
        raise InputError(f"the logs' likelihood has no gradient with respect to {', '.join(names)}")
    if (loss := history[0] - history[len(history) * 3 // 4 :].mean()) > MOST_LOSS:
        warnings.warn(
            f"the fit ended with a log-likelihood {loss:.0f} below where it began, so its gradients were mostly noise; "
            "the parameters stay as they were, so start from values with a higher log_evidence, or use more particles",
            AdvtWarning,
            stacklevel=2,
        )
        points = jax.tree.map(np.zeros_like, points)
    # Each iteration has its own noise, which the mean of the last quarter averages out.
    fitted = values({name: shifts[len(shifts) * 3 // 4 :].mean(axis=0) for name, shifts in points.items()})
    parameters = {name: value.item() if value.ndim == 0 else np.asarray(value) for name, value in fitted.items()}
    return Fit(problem.replace(**parameters), parameters, history)


def _padded(problem: Problem, logs: Sequence[Log]) -> Record:
    """Stacks the logs, each repeating its last step up to the longest. Those repeats count for nothing."""
    observation, size = calls.shapes(problem)[1], problem.action_space.size
    if not len(logs) or any(len(log) != 2 for log in logs):
        raise InputError("logs must be a list of episodes, each a pair of actions and observations")
    arrays = [(jnp.asarray(actions, float), conform(problem, _stacked(seen), leading=1)) for actions, seen in logs]
    read_start = np.array([problem.observes_start and len(seen) == len(actions) + 1 for actions, seen in arrays])
    for index, (actions, seen) in enumerate(arrays):
        if read_start[index] and actions.shape[1:] == (size,):
            actions = jnp.concatenate([problem.action_space.rest[None], actions])
            arrays[index] = actions, seen
        if actions.shape[1:] != (size,) or seen.shape != (len(actions), *observation.shape) or not len(actions):
            raise InputError(
                f"log {index} has actions {actions.shape} and observations {seen.shape}, and each of its one or "
                f"more steps needs an action {(size,)} and an observation {observation.shape}"
            )
    lengths = np.array([len(actions) for actions, _ in arrays])[:, None]
    steps = np.arange(lengths.max())
    rows = np.minimum(steps, lengths - 1) + lengths.cumsum(axis=0) - lengths
    actions, seen = (jnp.concatenate(part) for part in zip(*arrays, strict=True))
    uses = np.where(steps < lengths, np.where(read_start[:, None] & (steps == 0), Use.START, Use.WHOLE), Use.NOTHING)
    return Record(jax.vmap(problem.action_space.clip)(actions)[rows], seen[rows], None, jnp.asarray(uses, jnp.int32))


def _stacked(observations: Any) -> Any:
    """A list of dictionaries becomes a dictionary of arrays."""
    if isinstance(observations, list | tuple) and observations and isinstance(observations[0], dict):
        return {name: jnp.stack([jnp.asarray(step[name]) for step in observations]) for name in observations[0]}
    return observations
