"""What the sequential search reads of its solver."""

from typing import NamedTuple

from advt_jax.search.leaves import Leaves
from advt_jax.search.sequential.action_rules import ActionRule
from advt_jax.search.sequential.observation_rules import ObservationRule


class Settings(NamedTuple):
    """`Solver` describes each."""

    actions: ActionRule
    observations: ObservationRule
    leaves: Leaves
    backup: str
    reuse: bool
    max_depth: int
    exploration: float | None
    lipschitz: float | None
    scenarios: int
    prior_visits: float
    min_visits: float
    batching: str

    @property
    def keeps_particles(self) -> bool:
        """Tells whether nodes hold weighted particles. Scenarios carry weights of their own."""
        return self.observations.weighted and self.scenarios == 1
