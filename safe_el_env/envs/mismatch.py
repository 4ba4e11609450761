"""Ways in which the simulated arm differs from the controller's model of it."""

from dataclasses import dataclass, fields, replace

import numpy as np

from safe_el_env.base.arrays import finite_number
from safe_el_env.base.errors import SceneError
from safe_el_env.scene.inertia import Inertial, combine
from safe_el_env.scene.model import Scene


@dataclass(frozen=True)
class Mismatch:
    """What the controller does not know.

    Attributes:
        payload: A point mass at the tip, in kg.
        mass_error: Every link is heavier by this share, or lighter if it is negative.
        torque_disturbance: Each step, each joint gets a uniform torque of up to this share of its limit.
        position_noise: The standard deviation of the measured q, drawn each tick.
        velocity_noise: The same for qd.
    """

    payload: float = 0.0
    mass_error: float = 0.0
    torque_disturbance: float = 0.0
    position_noise: float = 0.0
    velocity_noise: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            finite_number(getattr(self, field.name), field.name, -0.9 if field.name == "mass_error" else 0.0)

    @property
    def noisy(self) -> bool:
        return bool(self.position_noise or self.velocity_noise)

    def true_scene(self, scene: Scene) -> Scene:
        """Return the scene with the masses that the physics is to have."""
        robot, scale = scene.robot, 1 + self.mass_error
        bodies = [replace(body, mass=scale * body.mass, inertia=scale * body.inertia) for body in robot.bodies]
        if self.payload and not robot.tip_body:
            raise SceneError(
                f"{scene.path}: no active joint moves the tip {robot.tip_link!r}, so it can carry no payload; "
                "set tip under [robot] to a link that moves"
            )
        if self.payload:
            hand = bodies[robot.tip_body]
            load = Inertial(self.payload, robot.tip_point, np.zeros((3, 3)))
            total = combine([Inertial(hand.mass, hand.com, hand.inertia), load])
            bodies[robot.tip_body] = replace(hand, mass=total.mass, com=total.com, inertia=total.tensor)
        return replace(scene, robot=replace(robot, bodies=bodies))
