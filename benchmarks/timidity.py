"""How much of the free joint space the filter admits, judged by PyBullet's distances."""

import numpy as np
from common import ARMS, TWO_LINK, arm_scene, show

from safe_el_env import VelocityFilter
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.job import make

SAMPLES, ROOM = 5000, 0.03


def measure(name: str, scene: str) -> list:
    with make(scene, "none") as env:
        arm = arm_of(env)
        qs, distances = arm.plan.robot.sample(np.random.default_rng(0), SAMPLES), []
        for q in qs:
            arm.world.place(arm.plan.dynamics.expand(q))
            distances.append(arm.world.distances(ROOM))
    table = np.array(distances)
    least = table.min(axis=1)
    # Links that are never 3 cm apart, as at the Panda's wrist, would leave no configuration to count.
    close = np.median(table[least > 0], axis=0) < ROOM
    roomy = (table[:, ~close].min(axis=1) >= ROOM) & (table[:, close] >= 0.01).all(axis=1)
    admitted = VelocityFilter.from_scene(scene).batch(qs, 0 * qs).gap >= 0
    shares = [f"{admitted[chosen].mean():.1%} of {chosen.sum()}" for chosen in (least > 0, roomy)]
    return [name, f"{admitted[least <= 0].sum()} of {(least <= 0).sum()}", *shares, close.sum()]


if __name__ == "__main__":
    rows = [measure("two-link", TWO_LINK), *(measure(arm, arm_scene(arm)) for arm in ARMS)]
    show("Admitted configurations", [["arm", "in contact", "contact-free", "3 cm clear", "close pairs"], *rows])
