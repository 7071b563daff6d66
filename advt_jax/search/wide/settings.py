"""The record of all that a wide search needs to know of its solver, and how a budget and a space give its sizes."""

import math
from typing import Any, NamedTuple

from advt_jax.guides.beliefs import READINGS
from advt_jax.model.spaces import Space
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide.base import WaveSolver
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.waves import WAVES_PER_ROUND

MOST_ROUNDS, BRANCHES = 8, 16
FEWEST_CELLS, MOST_CELLS, PROPOSAL_CELLS = 4, 16, 2
FEWEST_CANDIDATES, MOST_CANDIDATES, VECTOR_WIDTH = 32, 192, 16
CELLS_PER_CHOICE, GUIDED_CELLS_PER_CHOICE = 3, 2
"""In a mixed space. Three can hold the middle, the best screened action, and a peak far from that."""
CANDIDATES_PER_CELL = 4
ITERATIONS_PER_ROUND, ROUNDS_WITH_HEURISTIC = 2, 4
"""The plans get so many iterations for each round of the tree or, with a heuristic, for every so many rounds."""
VARIATIONS = 48
"""A set of a plan's variations has pairs of moves at every time scale."""
WAVE_PER_SET = 512, 4096
"""One set goes with a wave of so many simulations, without a heuristic and with one."""
PLAN_SCENARIOS = 16, 3
"""The fewest that the shortest plan and the longest meet in an iteration. With few, their noise can upset a balance."""
RISK_FACTOR = 4
"""A risk needs so many times the scenarios, since only a share of them counts."""


class Settings(NamedTuple):
    """The settings of `WideSolver`, resolved for one problem."""

    shape: Shape
    round_size: int
    spread: float
    lipschitz: float
    risk: Any
    leaves: Leaves
    has_heuristic: bool  # A guide counts as one.
    trusts_guide: bool  # Whether the search does without screening and long plans.
    horizons: tuple[int, ...]  # Of the long plans, if there are any.
    follows_gradient: bool

    @property
    def plan_leaves(self) -> Leaves | None:
        """Returns what values the end of a long plan, if anything."""
        return self.leaves if self.has_heuristic else None

    @property
    def population(self) -> tuple[int, int]:
        """Returns the variations of each plan in an iteration, and the scenarios of a run. Both grow with the waves."""
        growth = self.round_size / WAVES_PER_ROUND / WAVE_PER_SET[self.has_heuristic]
        least = 1 if self.risk is None else RISK_FACTOR
        sets, runs = max(round(math.sqrt(growth / least)), 1), self.horizons[-1] // self.horizons[0]
        fewest = max(math.ceil(PLAN_SCENARIOS[0] / runs), PLAN_SCENARIOS[1])
        return sets * VARIATIONS, int(max(growth / sets, least) * fewest)

    def plan_iterations(self, rounds: Any) -> Any:
        """Returns how many iterations the plans get beside so many rounds of the tree."""
        return ITERATIONS_PER_ROUND * (-(-rounds // ROUNDS_WITH_HEURISTIC) if self.has_heuristic else rounds)


def wave(simulations: int) -> tuple[int, int]:
    """Candidates and scenarios. Beyond the default, more budget widens the waves and adds no kernel launch."""
    rounds = min(max(round(MOST_ROUNDS * (simulations / WaveSolver.simulations) ** 0.25), 1), MOST_ROUNDS)
    size = simulations / rounds / WAVES_PER_ROUND
    candidates = min(max(VECTOR_WIDTH * round(math.sqrt(size) / VECTOR_WIDTH), FEWEST_CANDIDATES), MOST_CANDIDATES)
    return candidates, max(int(size / candidates), 1)


def plain_shape(space: Space, simulations: int, levels: int, cells: int | None, guided: bool) -> Shape:
    per_choice = GUIDED_CELLS_PER_CHOICE if guided else CELLS_PER_CHOICE
    wanted = max(per_choice * space.choice_count, FEWEST_CELLS) if space.continuous.any() else space.choice_count
    return Shape(*wave(simulations), levels, cells or min(wanted, MOST_CELLS), BRANCHES)


def with_room_to_explore(shape: Shape) -> Shape:
    """Trades scenarios for candidates where the cells are many, since each cell's first candidate is greedy."""
    candidates = max(shape.candidates, VECTOR_WIDTH * math.ceil(CANDIDATES_PER_CELL * shape.cells / VECTOR_WIDTH))
    return shape._replace(candidates=candidates, scenarios=max(shape.candidates * shape.scenarios // candidates, 1))


def for_beliefs(space: Space, shape: Shape, cells: int | None) -> Shape:
    """A guide's value of beliefs needs many scenarios, since they are the beliefs' particles."""
    size, enumerated = shape.candidates * shape.scenarios, shape.enumerates(space)
    cells = cells or (shape.cells if enumerated else min(shape.cells + PROPOSAL_CELLS, MOST_CELLS))
    candidates = cells + 1 if enumerated else max(shape.candidates // 2, 2 * cells)
    scenarios = READINGS * max(size // candidates // READINGS, 1)
    return shape._replace(candidates=candidates, scenarios=scenarios, cells=cells)
