"""How much of the free joint space the filter admits, by the exact clearance of each configuration."""

import numpy as np
from common import ARMS, arm_scene, show

from safe_el_env import VelocityFilter
from safe_el_env.scene.file import load_scene
from safe_el_env.sim.contacts import Contacts

SAMPLES, BANDS = 12_000, ((0, 0), (0.005, 0.01), (0.01, 0.015), (0.015, 1))


def measure(arm: str) -> list[list[str]]:
    scene = load_scene(arm_scene(arm))
    qs, contacts = scene.robot.sample(np.random.default_rng(0), SAMPLES), Contacts(scene)
    least = np.array([contacts.distances(positions).min() for positions in scene.robot.expand(qs)])
    bands, rows = [(low <= least) & (least <= high) for low, high in BANDS], []
    for version in (1, 2):
        admitted = VelocityFilter.from_scene(arm_scene(arm, version)).batch(qs, 0 * qs).gap >= 0
        rows.append([f"{arm}, format {version}", *(f"{admitted[band].mean():.1%} of {band.sum()}" for band in bands)])
    return rows


if __name__ == "__main__":
    header = ["arm", "in contact", "0.5 to 1 cm clear", "1 to 1.5 cm", "more"]
    show("Admitted configurations", [header, *(row for arm in ARMS for row in measure(arm))])
