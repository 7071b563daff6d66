"""Constrained VDP Tag (Jamgochian, Corso and Kochenderfer, 2023)."""

from collections.abc import Sequence

from jax import Array

from advt_problems.vdptag import Tag


class ConstrainedVDPTag(Tag):
    """Tag a drifting target, with only a few looks.

    It is VDP-Tag without barriers. A look is free in the reward, and has a cost of 1.
    """

    horizon: int = 100
    cost_limit: float | None = 2.5

    def constraint_cost(self, state: Array, action: Array, next_state: Array) -> Array:
        return action[1]

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """CPOMCPOW's, with 100,000 simulations, at a cost of 1.57."""
        return [("best", 24.5, 5.8)] if self.parameters() == ConstrainedVDPTag().parameters() else []
