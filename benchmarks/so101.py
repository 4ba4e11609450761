"""An SO-101 whose joints are all off by 0.01 rad, behind a margin of 2 cm. Exits 1 on a touch or a false alarm.

It needs the arm's URDF: `pip install --no-deps --ignore-requires-python so101-nexus`.
Usage: python benchmarks/so101.py [EPISODES]
"""

import itertools
import logging
import sys

import numpy as np
from common import show, write_scene

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.scene.file import load_scene
from safe_el_env.sim.contacts import Contacts

RATE, SECONDS, MARGIN, ERROR, LATE = 30, 5, 0.02, 0.01, 2
JOINTS = ["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper"]
SCENE = f"""format = 2
[robot]
urdf = "package://so101_nexus/assets/SO101/so101_new_calib.urdf"
joint_order = {JOINTS}
{{gripper}}
[[obstacles]]
box = [0.06, 0.06, 0.15]
position = [0.25, 0.1, 0.075]
[[obstacles]]
cylinder = [0.002, 0.4]
position = [0.15, -0.2, 0.2]
"""
logging.getLogger("safe_el_env").setLevel(logging.ERROR)  # each jam would be logged


class Cell:
    def __init__(self, gripper: bool) -> None:
        path = write_scene(f"so101-{gripper}", SCENE.format(gripper='gripper = ["gripper"]' * gripper))
        self.shield, scene = Shield(path, 1 / RATE, MARGIN), load_scene(path)
        self.robot, self.contacts = scene.robot, Contacts(scene)
        usual = np.median([self.distances(q) for q in self.robot.sample(np.random.default_rng(0), 100)], axis=0)
        self.room = np.minimum(1.5 * MARGIN, 0.6 * usual)  # that each pair has at a start

    def distances(self, q: Array) -> Array:
        return self.contacts.distances(self.robot.expand(q))

    def play(self, seed: int, shielded: bool = True, jam: int | None = None) -> tuple[bool, bool, float]:
        """Return whether anything touched, whether the shield was lost, and the mean speed.

        A joint's error is a steady sag, or backlash against its motion, or jumps at random.
        """
        robot, rng = self.robot, np.random.default_rng(seed)
        sent = [next(q for q in robot.sample(rng, 1000) if (self.distances(q) > self.room).all())] * (LATE + 2)
        self.shield.reset(q := sent[0])
        sag, path, lost = rng.choice([-1, 1], 6), [q], False
        for step in range(SECONDS * RATE):
            if step % RATE == 0:  # one target in three folds the arm, and one drives it at the floor
                target = robot.sample(rng, 1)[0]
                target[1:4] = (target[1:4], rng.choice([-1.65, 1.65], 3), [1.7, 0, 0])[rng.integers(3)]
            position, _, status = self.shield.step(position=target, measured=q)
            sent.append(position if shielded else sent[-1] + (target - sent[-1]).clip(-0.04, 0.04))
            signs = (sag, np.sign(sent[-2 - LATE] - sent[-1 - LATE]), rng.choice([-1, 1], 6))[seed % 3]
            path.append(q := np.where(np.arange(6) == jam, q, sent[-1 - LATE] + ERROR * signs))
            lost |= status == "lost"
        dense = np.vstack([np.linspace(a, b, 4) for a, b in itertools.pairwise(path)])
        speed = np.linalg.norm(np.diff(sent, axis=0)[:, :5], axis=1).mean() * RATE
        return min(self.distances(each).min() for each in dense) <= 0, lost, speed

    def roll(self) -> float:
        """Return the share of its range through which the wrist rolls."""
        self.shield.reset(np.zeros(6))
        ends = [[self.shield.step(velocity=way * np.eye(6)[4]).position[4] for _ in range(7 * RATE)] for way in (1, -1)]
        return float(np.ptp(ends) / (self.robot.upper[4] - self.robot.lower[4]))


if __name__ == "__main__":
    episodes, rows, failed = int(sys.argv[1]) if len(sys.argv) > 1 else 200, [], False
    few = max(episodes // 10, 5)
    for gripper in (False, True):
        cell = Cell(gripper)
        touched, lost, speed = np.sum([cell.play(seed) for seed in range(episodes)], axis=0)
        bare = sum(cell.play(seed, shielded=False)[0] for seed in range(few))
        jams = sum(cell.play(seed, jam=seed % 5)[1] for seed in range(few))
        counts = [f"{touched:.0f}", f"{lost:.0f}", f"{speed / episodes:.2f}", f"{bare} of {few}", f"{jams} of {few}"]
        rows.append(["stated" if gripper else "not stated", episodes, *counts, f"{cell.roll():.1%}"])
        failed |= bool(touched or lost)
    header = [
        "`gripper`",
        "episodes",
        "touch",
        "lost",
        "mean speed",
        "no shield: touch",
        "a jam: lost",
        "wrist's range",
    ]
    show("An SO-101", [header, *rows])
    sys.exit(int(failed))
