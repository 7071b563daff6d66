"""The score of some logs by the parameters that are being fitted, and the Fisher information that it shows."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.gradients.entries import Entries
from advt_jax.gradients.evidence import Evidence, evidence
from advt_jax.gradients.logs import Replay
from advt_jax.model.problem import Problem

MOST_INFLATION = 100.0
"""A parameter can't be told from the others if not knowing them makes its variance so many times greater."""


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The likelihood of the logs, by each entry's *shift* from its start: a log-ratio, or a share of its size.

    Attributes:
      positive: Marks the entries that are on a log scale.
      at_edges: Marks those that move an edge. Their scores are central differences, with the same draws on each side.
    """

    problem: Problem
    entries: Entries
    replay: Replay
    positive: np.ndarray
    at_edges: np.ndarray

    def values(self, shifts: Any, xp: Any = jnp) -> Any:
        start = self.entries.vector(self.problem)
        logarithmic = start * xp.exp(xp.where(self.positive, shifts, 0))
        return xp.where(self.positive, logarithmic, start + shifts * np.maximum(np.abs(start), 1))

    def evidence(self, shifts: Array, key: Array, particles: int) -> Evidence:
        return evidence(self.entries.traced(self.problem, self.values(shifts)), self.replay, key, particles)

    def terms(self, shifts: Array, key: Array, particles: int, widths: Array) -> Array:
        """Returns each step's log-likelihood, with derivatives that are right at edges too."""
        fixed, axes = jax.lax.stop_gradient(shifts), np.eye(len(shifts), dtype=np.float32)[self.at_edges]
        terms = self.evidence(fixed if self.at_edges.all() else jnp.where(self.at_edges, fixed, shifts), key, particles)
        if not len(axes):
            return terms.terms.ravel()
        moves = np.concatenate([axes, -axes]) * widths
        ahead, behind = jnp.split(jax.lax.map(lambda move: self.evidence(fixed + move, key, particles).terms, moves), 2)
        slopes = (ahead - behind).reshape(len(axes), -1) / (2 * widths[self.at_edges, None])
        return terms.terms.ravel() + jnp.matmul((shifts - fixed)[self.at_edges], slopes, precision="highest")


class Curvature(NamedTuple):
    """What the scores at one point say of the likelihood's peak, in shifts."""

    step: np.ndarray  # Newton's, to the peak.
    errors: np.ndarray  # The standard errors, which are infinite where the logs leave an entry open.
    undetermined: np.ndarray
    step_information: np.ndarray  # The mean of a single step, by each entry.

    @classmethod
    def of(cls, scores: np.ndarray) -> "Curvature":
        """Reads `scores` [runs of the filter, steps, entries].

        The steps' scores are uncorrelated, so the sum of their outer products is the information. What differs between
        the runs is the filter's noise, which is taken out of that, and added to the errors.
        """
        (runs, steps, _), mean = scores.shape, scores.mean(axis=0)
        sizes = np.sqrt(np.sum(mean**2, axis=0))
        sizes[sizes == 0] = 1
        mean, scatter = mean / sizes, (scores - mean) / sizes / math.sqrt(runs * (runs - 1))
        noise = np.einsum("rse,rsf->ef", scatter, scatter)
        strengths, directions = np.linalg.eigh(mean.T @ mean - noise)
        # Noise has that much spread, counted over the steps that carry it.
        along = np.sum((scatter @ directions) ** 2, axis=0)
        is_flat = strengths <= 4 * np.sqrt(2 * np.sum(along**2, axis=0)) + 1e-5
        inverse = (directions[:, ~is_flat] / strengths[~is_flat]) @ directions[:, ~is_flat].T
        is_open = np.linalg.norm(directions[:, is_flat], axis=1) > 0.1
        variances = np.diag(inverse + inverse @ noise @ inverse)
        return cls(
            step=inverse @ mean.sum(axis=0) / sizes,
            errors=np.where(is_open, np.inf, np.sqrt(variances) / sizes),
            undetermined=is_open | (np.diag(inverse) > MOST_INFLATION),
            step_information=sizes**2 / steps,
        )
