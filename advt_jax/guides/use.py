"""How `advt-wide` uses a guide. Learning measures the ways, and records the best in the guide."""

import enum


class Use(enum.StrEnum):
    """Files hold these words."""

    VALUES = "values"  # The search looks one step ahead, to the values of beliefs.
    PLANS = "plans"  # The values of states take a heuristic's place, and long plans check them.
    PROPOSALS = "proposals"  # The likeliest one is played, with no search.
    NOTHING = "nothing"
    CONTROLLER = "controller"  # It is left out, and the controller that it did not beat must be given.

    @property
    def is_left_out(self) -> bool:
        return self in (Use.NOTHING, Use.CONTROLLER)


WAYS = {
    Use.VALUES: "search on its values",
    Use.PLANS: "long plans to its values",
    Use.PROPOSALS: "proposals alone",
    Use.NOTHING: "without the guide",
    Use.CONTROLLER: "the controller alone",
}
"""As a guide's report names them."""
