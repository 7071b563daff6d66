"""The root's partition of a 2-D action space, coloured by value."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.search.explanation import Explanation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PIXELS = 240


def owners(explanation: Explanation, actions: np.ndarray) -> np.ndarray:
    """Returns the candidate whose cell holds each action, by replaying the splits in order.

    Candidates that came from no split compete everywhere, which gives a plain Voronoi diagram for widening.
    """
    space = explanation.space

    @jax.jit
    def distances(site: jax.Array) -> jax.Array:
        return jax.vmap(lambda a: jnp.where(space.same_choices(a, site), space.distance(a, site), jnp.inf))(actions)

    owner, nearest = np.zeros(len(actions), int), np.full(len(actions), np.inf)
    for index, (site, origin) in enumerate(zip(explanation.actions, explanation.origins, strict=True)):
        distance = np.asarray(distances(site))
        taken = (distance < nearest) & ((owner == origin) | (origin < 0))
        if explanation.rectangles and origin >= 0:
            taken = (owner == origin) & _in_half(explanation, index, actions)
        owner[taken], nearest[taken] = index, distance[taken]
    return owner


def draw_cells(axes: "Axes", explanation: Explanation) -> None:
    space = explanation.space
    margin = np.where(space.continuous, 0, 0.5)
    low, high = space.low - margin, space.high + margin
    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    pixels = low + np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2) * (high - low)
    owner = owners(explanation, np.asarray(jax.vmap(space.clip)(pixels))).reshape(PIXELS, PIXELS)

    extent, values = (low[0], high[0], low[1], high[1]), np.ma.masked_invalid(explanation.values[owner])
    # A few disastrous cells would otherwise take up the whole scale.
    image = axes.imshow(
        values, origin="lower", extent=extent, aspect="auto", vmin=np.percentile(values.compressed(), 10)
    )
    axes.figure.colorbar(image, label="gain over the heuristic" if explanation.relative else "value", extend="min")
    walls = np.zeros((PIXELS, PIXELS, 4))
    walls[1:, 1:][(owner[1:, 1:] != owner[:-1, 1:]) | (owner[1:, 1:] != owner[1:, :-1])] = 1, 1, 1, 0.7
    axes.imshow(walls, origin="lower", extent=extent, aspect="auto")
    axes.plot(*explanation.actions.T, ".", color="black", markersize=2)
    axes.plot(*explanation.actions[explanation.chosen], "*", color="red", markersize=13, markeredgecolor="white")
    axes.set(xlabel="action[0]", ylabel="action[1]")


def _in_half(explanation: Explanation, index: int, actions: np.ndarray) -> np.ndarray:
    """Returns which actions are on a new candidate's side of the cut that added it."""
    space, origins = explanation.space, explanation.origins
    cuts, end, own = 0, index, origins[index]
    while own >= 0:  # Count the earlier cuts above the origin's cell.
        cuts += np.sum(origins[:end] == own) + (origins[own] >= 0)
        end, own = own, origins[own]
    rounds, turn = divmod(cuts, space.continuous.sum())
    axis = np.flatnonzero(space.continuous)[turn]
    slices = np.floor(
        (np.vstack([explanation.actions[index], actions]) - space.low)[:, axis] * space.scale[axis] * 2 ** (rounds + 1)
    )
    return slices[1:] == slices[0]
