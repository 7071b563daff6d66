"""The gradient of a design's worth, which is its mean return less its price, by the shares of its bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from advt_jax.design import differences
from advt_jax.design.bounds import Bounds
from advt_jax.design.estimators import REPLANNING, REPLAY, Chooser
from advt_jax.design.playing import Player
from advt_jax.errors import InputError, ModelError

Price = Callable[[Any], Any]
"""It gets a problem of the user's own class."""

WIDTH, PRICE_WIDTH = 0.05, 1e-3
"""The half-widths of central differences, in shares. A price is differenced too, so that it may be any Python."""
FEWEST_PAIRS = 8
"""The entries that need differences share the episodes of an iteration, and each gets at least so many on each side."""


class Worth:
    """Every call of `gradient` plays fresh episodes, and plans anew."""

    def __init__(self, player: Player, bounds: Bounds, price: Price | None, replan: bool) -> None:
        self._player, self._bounds, self._price, self._unplayed = player, bounds, price, 0
        self._chooser = Chooser(player, replan)

    def price(self, point: np.ndarray) -> float:
        if self._price is None:
            return 0.0
        price = self._price(self._bounds.entries.replaced(self._player.setup.problem, point))
        if np.shape(price) or not np.issubdtype(np.asarray(price).dtype, np.number):
            raise InputError(f"the price must be one number, not {price!r}")
        if not np.isfinite(price):
            raise ModelError(f"the price is {price} at {self._bounds.entries.by_name(point)}")
        return float(price)

    def fresh(self, count: int) -> range:
        """Returns the numbers of episodes that have not been played yet."""
        self._unplayed += count
        return range(self._unplayed - count, self._unplayed)

    def gradient(self, shares: np.ndarray, episodes: int) -> tuple[float, np.ndarray]:
        """Returns the worth at these shares, and its gradient by them."""
        point, player = self._bounds.point(shares), self._player
        totals, slopes, chosen = self._chooser.replayed(point, self.fresh(episodes))
        gradient = slopes[:, 0].mean(axis=0) * self._bounds.stretch(point)
        names = [chosen[name].name for name in player.entries.owners]
        pairs = max(episodes // max(sum(name != REPLAY for name in names), 1), FEWEST_PAIRS)
        for entry, name in enumerate(names):
            if name != REPLAY:
                low, high, span = self._around(shares, entry, WIDTH)
                ends = low[entry], high[entry]
                returns = differences.sides(player, point, entry, ends, self.fresh(pairs), name == REPLANNING)[..., 0]
                gradient[entry] = np.mean(returns[1] - returns[0]) / span
            low, high, span = self._around(shares, entry, PRICE_WIDTH)
            gradient[entry] -= (self.price(high) - self.price(low)) / span
        return totals[:, 0].mean() - self.price(point), gradient

    def _around(self, shares: np.ndarray, entry: int, width: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns the points on each side along one entry, within the bounds, and the share between them."""
        low, high = (np.clip(shares + sign * width * (np.arange(len(shares)) == entry), 0, 1) for sign in (-1, 1))
        return self._bounds.point(low), self._bounds.point(high), high[entry] - low[entry]
