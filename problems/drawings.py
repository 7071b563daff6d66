"""The scenes of the paper's nine problems, with the path so far and the belief's particles."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Polygon, Rectangle

from advt_problems import parking, pushbox, sensor_placement
from advt_problems.sketch import GOAL, OTHER, OWN, SOLID, cloud, path


def draw_pushbox(axes: Axes, states: np.ndarray, particles: np.ndarray) -> None:
    """Seen from above."""
    puck = states.shape[1] // 2
    axes.set(xlim=(0, 12), ylim=(0, 12), aspect="equal", facecolor=SOLID)
    axes.add_patch(Polygon([(1, 1), (11, 1), (11, 9), (9, 9), (9, 10), (8, 10), (8, 11), (1, 11)], color="white"))
    goal = Rectangle((8, 9), 1, 1) if puck == 2 else Circle(tuple(pushbox.GOAL[:2]), 0.5)
    axes.add_patch(goal).set(color=GOAL, alpha=0.6, label="goal")
    cloud(axes, particles[:, puck : puck + 2])
    for places, colour, label in (states[:, :2], OWN, "robot"), (states[:, puck : puck + 2], OTHER, "puck"):
        path(axes, places, colour, label)
        axes.add_patch(Circle(places[-1], 0.5, color=colour, fill=False, linewidth=1.5))


def draw_parking(
    axes: Axes, states: np.ndarray, particles: np.ndarray, obstacles: Sequence[tuple[float, float]]
) -> None:
    """Seen from above."""
    axes.set(xlim=(-3, 13), ylim=(-7, 7), aspect="equal")
    for bottom, colour in (2, "wheat"), (-2, "lightblue"), (-6, "thistle"):
        axes.add_patch(Rectangle((1, bottom), 4, 4, color=colour, alpha=0.6, linewidth=0))
    half_x, half_y = parking.HALF_OBSTACLE
    for x, y in obstacles:
        axes.add_patch(Rectangle((x - half_x, y - half_y), 2 * half_x, 2 * half_y, color=SOLID, linewidth=0))
    axes.add_patch(Circle((10, 0), 0.2, color=GOAL, label="goal"))
    cloud(axes, particles[:, :2])
    path(axes, states[:, :2], OWN, "vehicle")
    x, y, _, yaw, _ = states[-1]
    corner, size = (
        (x - parking.HALF_LENGTH, y - parking.HALF_WIDTH),
        (2 * parking.HALF_LENGTH, 2 * parking.HALF_WIDTH),
    )
    axes.add_patch(Rectangle(corner, *size, angle=np.degrees(yaw), rotation_point="center", color=OWN, fill=False))


def draw_sensor_placement(axes: Axes, states: np.ndarray, particles: np.ndarray) -> None:
    """The wall as the arm faces it, with the arm from the side in an inset."""
    height, joints = sensor_placement.GOAL_HEIGHT, states.shape[1]
    tips = jax.vmap(sensor_placement.end_effector)
    axes.set(xlim=(-2.5, 2.5), ylim=(height - 2.5, height + 2.5), aspect="equal", xlabel="y", ylabel="z")
    axes.axhline(height, color=SOLID, linewidth=0.8)
    axes.axvline(0, color=SOLID, linewidth=0.8)
    axes.add_patch(Circle((0, height), sensor_placement.TOUCH, color=GOAL, alpha=0.6, label="goal"))
    cloud(axes, np.column_stack(tips(particles)[1:]))
    path(axes, np.column_stack(tips(states)[1:]), OWN, "end effector")

    arm = np.array(
        [(0, 0, 0), *(sensor_placement.end_effector(states[-1, :count], 1.0) for count in range(1, joints + 1))]
    )
    side = axes.inset_axes((0.02, 0.78, 0.6, 0.2), xlim=(-0.3, joints), ylim=(-0.5, 3), xticks=[], yticks=[])
    side.plot(arm[:, 0], arm[:, 2], ".-", color=OWN)
    side.axvspan(joints - 0.75, joints, color=SOLID)
    side.plot(joints - 0.775, height, "o", color=GOAL, markersize=4)
