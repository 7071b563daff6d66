"""Tests statistically whether `log_likelihood` describes what `observe` draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from advt_jax.model import calls
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State

CASES, DRAWS = 24, 4096
DEVIATIONS = 6.0
"""How unlikely a gap must be to count, so that a right model practically never fails."""


def likelihood_disagreement(
    problem: Problem, key: Array, states: State, actions: Array, next_states: State
) -> tuple[list[str], list[str]]:
    """Returns errors and warnings, from many observations of a few of the given steps."""
    offsets = []
    for case, index in enumerate(np.linspace(0, len(actions) - 1, CASES).astype(int)):
        step = jax.tree.map(lambda leaf, index=index: leaf[index], (states, actions, next_states))
        case_key = jax.random.fold_in(key, case)
        observations, fits = jax.device_get(_draw(problem, case_key, *step))
        fault: str | None
        if np.mean(fits == -np.inf) > 0.002:  # Rounding at the edge of a bin may account for a few.
            fault = f"it rules out {observations[np.argmin(fits)].tolist()}, which observe gives"
        elif calls.is_continuous(observations):
            drift, *offset = _probe_density(problem, case_key, observations, *step)
            offsets.append(offset)
            fault = "its centre, width or shape is not that of the draws" if drift > DEVIATIONS else None
        else:
            fault = _compare_frequencies(observations, fits)
        if fault:
            return [
                f"log_likelihood disagrees with observe: after the action {np.round(step[1], 4).tolist()}, {fault}"
            ], []
    if offsets and not discrete_entries(problem).any():  # An integral would have to sum over those entries too.
        masses, slack = np.array(offsets).T
        if np.max(masses - slack) > np.min(masses + slack):
            return [
                "log_likelihood disagrees with observe: its integral varies with the state, as when −log σ is left out"
            ], []
        if np.any(np.abs(masses) > slack):
            return [], ["log_likelihood does not integrate to 1, which harms only the fitting of parameters"]
    return [], []


@jax.jit
def _draw(problem: Problem, key: Array, *step: State) -> tuple[Array, Array]:
    observations = jax.vmap(lambda key: calls.observe(problem, key, *step))(jax.random.split(key, DRAWS))
    return observations, jax.vmap(lambda observation: calls.log_likelihood(problem, observation, *step))(observations)


def _compare_frequencies(observations: np.ndarray, fits: np.ndarray) -> str | None:
    _, firsts, counts = np.unique(observations.reshape(DRAWS, -1), axis=0, return_index=True, return_counts=True)
    stated = np.exp(fits[firsts].astype(float))
    chance = np.clip(stated, 1e-5, 1 - 1e-5)
    tails = np.minimum(scipy.special.bdtr(counts, DRAWS, chance), scipy.special.bdtrc(counts - 1, DRAWS, chance))
    worst = np.argmin(np.where(stated > 1.001, 0, tails))
    if stated[worst] > 1.001 or tails[worst] < 1e-9:
        observation, share = observations[firsts[worst]].tolist(), counts[worst] / DRAWS
        return f"it gives {observation} a probability of {stated[worst]:.3g}, and observe gives it {share:.3g}"
    return None


@jax.jit
def _probe_density(problem: Problem, key: Array, observations: Array, *step: State) -> tuple[Array, Array, Array]:
    """Returns the drift of the draws, the log of the density's integral, and how far off that may be.

    Metropolis steps toward the stated density leave draws from that very density as they are. So a drift
    in their moments, here in standard errors, shows a disagreement, and needs no derivative or formula.
    """
    density = jax.vmap(lambda flat: calls.log_likelihood(problem, flat.reshape(observations.shape[1:]), *step))
    start = observations.reshape(DRAWS, -1)
    mean, spread = start.mean(0), start.std(0)
    varies = (jnp.ptp(start, axis=0) > 0) & ~discrete_entries(problem).ravel()
    noise = functools.partial(jax.random.normal, shape=start.shape)

    def move(draws: Array, key: Array) -> tuple[Array, None]:
        step_key, accept_key = jax.random.split(key)
        proposed = draws + varies * spread * noise(step_key) / jnp.sqrt(start.shape[1])
        accepted = jnp.log(jax.random.uniform(accept_key, (DRAWS,))) < density(proposed) - density(draws)
        return jnp.where(accepted[:, None], proposed, draws), None

    walk_key, wide_key = jax.random.split(jax.random.fold_in(key, 1))
    end = jax.lax.scan(move, start, jax.random.split(walk_key, 30))[0]
    changes = jnp.hstack(
        [
            end - start,
            (end - mean) ** 2 - (start - mean) ** 2,
            jnp.nan_to_num(density(end) - density(start), posinf=0)[:, None],
        ]
    )
    drift = jnp.max(jnp.abs(changes.mean(0)) * jnp.sqrt(DRAWS) / jnp.maximum(changes.std(0), 1e-30))

    deviates = noise(wide_key)
    log_weights = density(jnp.where(varies, mean + 1.2 * spread * deviates, start))
    log_weights -= jnp.sum(
        jnp.where(varies, -(deviates**2) / 2 - jnp.log(1.2 * np.sqrt(2 * np.pi) * spread), 0), axis=1
    )
    error = jnp.sqrt(jnp.sum(jax.nn.softmax(log_weights) ** 2))
    slack = jnp.where(error < 0.1, 0.05 + DEVIATIONS * error, jnp.inf)  # Too few draws count to say anything.
    return drift, jnp.nan_to_num(jax.nn.logsumexp(log_weights) - jnp.log(DRAWS)), slack
