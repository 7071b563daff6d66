"""The gradient ascent that the other modules share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import ModelError
from advt_jax.model.calls import is_finite
from advt_jax.model.parameters import whole_number
from advt_jax.xla.compiling import repeatable

if TYPE_CHECKING:
    from optax import GradientTransformation


def decaying_adam(rate: float, iterations: int) -> "GradientTransformation":
    """Returns the default optimiser. It forgets quickly, since far from the optimum gradients can be far greater."""
    import optax  # It is slow to import, and planning never needs it.

    return optax.adam(optax.cosine_decay_schedule(rate, iterations), b1=0.5, b2=0.6)


def ascend(
    objective: Callable[[Any, Array], Array],
    start: Any,
    iterations: int,
    optimizer: "GradientTransformation | None",
    rate: float,
    project: Callable[[Any], Any] = lambda point: point,
) -> tuple[Any, np.ndarray]:
    """Climbs `objective(point, iteration)`, by default with Adam at a `rate` that decays to 0.

    Returns:
      Every point visited, stacked, and the objective at each.
    """
    import optax

    iterations = whole_number("iterations", iterations, 1)
    chosen = optimizer or decaying_adam(rate, iterations)

    def step(carry: tuple[Any, Any], iteration: Array) -> tuple[tuple[Any, Any], tuple[Any, Array, Array]]:
        point, state = carry
        loss, gradient = jax.value_and_grad(lambda point: -objective(point, iteration))(point)
        updates, state = chosen.update(gradient, state, point)
        return (project(optax.apply_updates(point, updates)), state), (point, -loss, is_finite(gradient))

    def climb(start: Any) -> tuple[Any, Array, Array]:
        return jax.lax.scan(step, (start, chosen.init(start)), jnp.arange(iterations))[1]

    points, values, finite = repeatable(climb)(start)
    for what, fine in ("objective", np.isfinite(values)), ("gradient", np.asarray(finite)):
        if not fine[: np.argmin(np.append(finite, False)) + 1].all():
            raise ModelError(f"the {what} is NaN or infinite at iteration {np.argmin(fine)}; `advt check` may show why")
    return jax.device_get(points), np.asarray(values)
