"""MotionBenchMaker's 700 Panda problems: drive straight at each goal, with the shield and without.

Usage: python benchmarks/motionbenchmaker.py problems.tar.bz2 [EVERY]. docs/results.md says where to get the file.
It exits 1 if anything collides behind the shield.
"""

import functools
import sys
import tarfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import yaml
from common import ARMS, show, write_scene
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.formats.geometry import roll_pitch_yaw
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.sent import SentObstacles
from safe_el_env.sim.contacts import Contacts

DT, SECONDS, ROOMY, BACK, REACHED = 1 / 30, 8, 0.008, 0.08, 0.003
SCENE = f'format = 2\nfloor = false\n[robot]\nurdf = "{ARMS["Panda"]}"\nlocked = {{ panda_finger_joint1 = 0.04 }}\n'


class Problem(NamedTuple):
    family: str
    obstacles: list[dict[str, Any]]
    start: Array
    goal: Array


def _pose(stated: dict[str, Any]) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_quat(stated["orientation"]).as_matrix(), stated["position"]
    return pose


def _obstacles(world: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for thing in world["collision_objects"]:
        for primitive, stated in zip(thing["primitives"], thing["primitive_poses"], strict=True):
            pose = _pose(thing["pose"]) @ _pose(stated) if "pose" in thing else _pose(stated)
            size = primitive["dimensions"][:: -1 if primitive["type"] == "cylinder" else 1]
            yield {primitive["type"]: size, "position": pose[:3, 3], "rpy": roll_pitch_yaw(pose)}


def read_problems(path: str, every: int) -> list[Problem]:
    with tarfile.open(path) as archive:
        files = {each.name: archive.extractfile(each).read() for each in archive if each.name.endswith(".yaml")}
    problems, joints = [], [f"panda_joint{i}" for i in range(1, 8)]
    for name in sorted(name for name in files if "/scene" in name)[::every]:
        scene, request = (yaml.load(files[x], yaml.CSafeLoader) for x in (name, name.replace("/scene", "/request")))
        state, constraints = request["start_state"]["joint_state"], request["goal_constraints"][0]["joint_constraints"]
        ends = dict(zip(state["name"], state["position"])), {x["joint_name"]: x["position"] for x in constraints}
        start, goal = (np.array([end[joint] for joint in joints]) for end in ends)
        problems.append(Problem(name.split("/")[-2].removesuffix("_panda"), [*_obstacles(scene["world"])], start, goal))
    return problems


class Cell:
    """One shield for every problem, and the exact solids of the present one as its judge."""

    def __init__(self, limits: str = "", margin: float = DEFAULT_MARGIN, detour: bool = False) -> None:
        path = write_scene(f"motionbenchmaker{'-limits' * bool(limits)}", SCENE + limits)
        self.scene, self.shield = load_scene(path), Shield(path, DT, margin, detour=detour)
        self.kinematics, self.robot = Kinematics(self.scene.robot), self.scene.robot

    def set_up(self, problem: Problem) -> None:
        self.shield.set_obstacles(problem.obstacles)
        self.contacts = Contacts(replace(self.scene, obstacles=SentObstacles(self.scene).read(problem.obstacles, [])))

    def collides(self, path: Array) -> bool:
        shifts = np.zeros((len(path), *self.contacts._still.shape))
        self.contacts.start(path[0], shifts[0])
        return self.contacts.follow(np.stack([path, path], axis=1), shifts, np.zeros(shifts.shape[:2], dtype=bool))

    def drive(self, start: Array, goal: Array) -> tuple[bool, bool]:
        """Return whether the shielded arm collides, and whether it gets there."""
        self.shield.reset(start)
        path = [start]
        while len(path) < SECONDS / DT and (len(path) < 10 or np.abs(path[-1] - path[-5]).max() > 1e-5):
            path.append(self.shield.step(position=goal).position)
        return self.collides(np.array(path)), self.has_reached(path[-1], goal)

    def has_reached(self, q: Array, goal: Array) -> bool:
        miss = np.linalg.norm(self.kinematics.tip(q) - self.kinematics.tip(goal))
        return bool(miss <= REACHED and np.abs(q - goal).max() < 0.02)

    def is_admitted(self, q: Array) -> bool:
        return self.shield._guard.parts.covers().gaps(q[None], 1e-9)[0] >= 0

    def drawn_back(self, goal: Array) -> Array | None:
        """Return the nearest configuration with the hand further back along its own axis, if that is free."""
        wanted = self.kinematics.poses(goal)[-1]
        wanted[:3, 3] -= BACK * wanted[:3, 2]

        def error(q: Array) -> Array:
            return np.r_[(self.kinematics.poses(q)[-1] - wanted)[:3].ravel(), 1e-3 * (q - goal)]

        limits = self.robot.lower, self.robot.upper
        found = least_squares(error, goal.clip(limits[0] + 1e-6, limits[1] - 1e-6), bounds=limits, max_nfev=30)
        return found.x if np.abs(found.fun[:12]).max() < 1e-3 and self.contacts.distances(found.x).min() > 0 else None


@functools.cache
def _cell() -> Cell:
    return Cell()


def solve(problem: Problem) -> dict[str, bool]:
    cell, start, goal = _cell(), problem.start, problem.goal
    cell.set_up(problem)
    clearance, (collided, reached) = cell.contacts.distances(goal).min(), cell.drive(start, goal)
    free, roomy, admitted = clearance > 0, clearance >= ROOMY, cell.is_admitted(goal)
    back = cell.drawn_back(goal) if roomy and admitted else None
    hit, grasped = (False, False) if back is None else cell.drive(back, goal)
    return {
        "problems": True, "collide: bare": cell.collides(np.array([start, goal])), "shielded": collided or hit,
        "free goals": free, "admitted": free and admitted, "reached": reached, "goals 8 mm clear": roomy,
        "of those admitted": roomy and admitted, "free 8 cm back": back is not None, "reached from there": grasped,
    }  # fmt: skip


if __name__ == "__main__":
    problems = read_problems(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    _cell()  # fill the caches once
    with local_executor(2) as pool:
        results = list(pool.map(solve, problems, chunksize=10))
    counts, families = np.array([list(each.values()) for each in results]), np.array([x.family for x in problems])
    rows = [[family, *counts[families == family].sum(axis=0)] for family in np.unique(families)]
    show("MotionBenchMaker", [["family", *results[0]], *rows, ["all", *counts.sum(axis=0)]])
    sys.exit(int(any(each["shielded"] for each in results)))
