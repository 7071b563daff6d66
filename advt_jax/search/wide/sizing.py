"""Turns a budget and an action space into the shape of the wide search."""

import math

from advt_jax.guides.beliefs import READINGS
from advt_jax.model.spaces import Space
from advt_jax.search.wide.base import WaveSolver
from advt_jax.search.wide.shape import Shape
from advt_jax.search.wide.waves import WAVES_PER_ROUND

MOST_ROUNDS, BRANCHES = 8, 16
FEWEST_CELLS, MOST_CELLS, PROPOSAL_CELLS = 4, 16, 2
FEWEST_CANDIDATES, MOST_CANDIDATES, VECTOR_WIDTH = 32, 192, 16
CELLS_PER_CHOICE, GUIDED_CELLS_PER_CHOICE = 3, 2
"""In a mixed space. Three can hold the middle, the best screened action, and a peak far from that."""
CANDIDATES_PER_CELL = 4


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
