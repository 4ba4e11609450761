"""What is pinned of release 0.3.0. Run by that release, this module wrote `files/0.3/behaviour.json`.

`files/0.3/expert.json` has the actions that the release's expert policy took in `PickPlace-v0`, from seed 9.
"""

import json
from itertools import groupby

import gymnasium as gym
import numpy as np

from safe_el_env import Shield
from tests.released import cases
from tests.released.cases_0_2 import UPRIGHT, V1, slow_near_things

FILES = cases.FILES / "0.3"
CELL, TONGS = str(FILES / "cell.toml"), str(FILES / "tongs.toml")
PICK_PLACE = "SafeEL/PickPlace-v0"
DT, OPEN = 1 / 30, 0.04
ASIDE, AT_THE_SHELF = np.array([1.0, -0.3, 1.0, 0.3, 0.8, 0.2]), np.array([0, 1.5, 1.2, 0, 0, 0])
IN_THE_CELL = np.array([0, -0.3, 1.2, 0.4, 0, 0, 0.02])
INFO = ("cost", "intervened", "lost", "is_success", "q", "qd")


def pick_and_place(name):
    """Return the first observation, and every fifth step up to the last."""
    random = np.random.default_rng(1).uniform(-1, 1, (4, 4)).repeat(15, axis=0)
    seed, actions = (9, json.loads((FILES / "expert.json").read_text())) if name == "expert" else (7, random)
    with gym.make(PICK_PLACE) as env:
        first, _ = env.reset(seed=seed)
        steps = [env.step(np.array(action)) for action in actions]
    return {
        "first": first.tolist(),
        "interventions": sum(step[4]["intervened"] for step in steps),
        "outcome": [sum(step[4]["cost"] for step in steps), bool(steps[-1][4]["is_success"])],
        "steps": [np.hstack([*step[:4], *(step[4][key] for key in INFO)]).tolist() for step in steps[::-5][::-1]],
    }


def started(scene, q, dt=DT, **options):
    shield = Shield(scene, dt, **options)
    shield.reset(q)
    return shield


def sway(t):
    return ASIDE - 0.1 * (1 - np.cos(2 * t))


def jump(t):
    return sway(t) + 0.2 * (t > 0.5)


def into_the_shelf(t):
    return UPRIGHT + (AT_THE_SHELF - UPRIGHT) * (1 - np.cos(np.pi * t / 2)) * 0.4


def stream(path, command="follow", dt=DT, scene=V1, **options):
    """Send two seconds of a joint path, or of the tip's poses along it."""
    shield = started(scene, path(0), dt, **options)
    for q in map(path, dt * np.arange(1, round(2 / dt) + 1)):
        yield shield.step(**{command: q if command == "follow" else shield.tip_pose(q)})


def fingers(start, targets, is_measured, stall=0.0):
    """Hold each target for a second. The fingers close no further than `stall`."""
    shield, q = started(TONGS, start), np.array(start, dtype=float)
    for target in np.repeat(targets, 30, axis=0):
        yield (setpoint := shield.step(position=target, measured=q if is_measured else None))
        q = np.append(setpoint.position[:3], max(setpoint.position[3], stall))


def carry():
    """Take the ball, press it at the wall, leave it above, and press the empty hand at the wall."""
    shield = started(TONGS, [-0.3, 0, 0, OPEN])
    shield.move("ball", [-0.3, 0, -0.07])
    yield from (shield.step(position=[-0.3, 0, 0, 0.015]) for _ in range(15))
    shield.attach("ball", "palm")
    for target in ([-0.3, 0.14, 0.1], [0, 0.14, 0.1], [0, 0.14, -0.1], [0, 0.14, 0.2]):
        yield from (shield.step(position=[*target, 0.015]) for _ in range(35))
    shield.detach("ball")
    for target in ([0, 0.14, 0.2], [0.08, 0.14, 0.2], [0.08, 0.14, -0.1]):
        yield from (shield.step(position=[*target, OPEN]) for _ in range(30))


def cart(**sighting):
    """Head for a place that a tracked cart passes."""
    shield = Shield(TONGS, DT)
    shield.set_obstacles([{"name": "cart", "sphere": 0.05, "position": [0.1, -0.4, 0], "max_speed": 0.4}])
    shield.reset([-0.2, 0, 0, OPEN])
    for step in range(75):
        shield.move("cart", [0.1, -0.4 + 0.3 * DT * step, 0], **sighting)
        yield shield.step(position=[0.3, 0, 0, OPEN])


def cloud(is_resent):
    """Head through a sheet of points, which come with those of the palm."""
    shield, q = started(TONGS, [-0.2, -0.2, 0, OPEN]), np.array([-0.2, -0.2, 0, OPEN])
    y, z = np.mgrid[-0.4:0:0.01, -0.2:0.2:0.01].reshape(2, -1)
    for step in range(45):
        if is_resent or step == 0:
            points = np.vstack([np.column_stack([0 * y, y, z]), q[:3] + 0.02 * np.eye(3), [np.nan] * 3])
            assert shield.set_points(points, radius=0.01, at=q) == 4
        yield (setpoint := shield.step(position=[0.2, -0.2, 0, OPEN], measured=q))
        q = setpoint.position


def jam():
    """The robot stays where it is while the setpoints leave, until a reset."""
    shield = started(V1, ASIDE)
    yield from (shield.step(velocity=[0.5, 0, 0, 0, 0, 0], measured=ASIDE) for _ in range(30))
    shield.reset(ASIDE)
    yield from (shield.step(velocity=[0.5, 0, 0, 0, 0, 0]) for _ in range(5))


RUNS = {
    "follow, passing": lambda: stream(sway),
    "follow, passing at 500 Hz": lambda: stream(sway, dt=0.002, law="none"),
    "follow, jumping": lambda: stream(jump),
    "follow, jumping at 10 Hz": lambda: stream(jump, dt=0.1, law="none"),
    "follow, at the shelf": lambda: stream(into_the_shelf),
    "follow, at the shelf at 240 Hz": lambda: stream(into_the_shelf, dt=1 / 240, margin=0.02),
    "follow, at the shelf, braking only": lambda: stream(into_the_shelf, dt=0.1, law="none"),
    "follow, at the shelf, a user's law": lambda: stream(into_the_shelf, law=slow_near_things),
    "follow, limits for each joint": lambda: stream(lambda t: IN_THE_CELL - np.eye(7)[0] * (t > 0), scene=CELL),
    "tip pose, passing": lambda: stream(sway, "tip_pose"),
    "tip pose, jumping": lambda: stream(jump, "tip_pose", dt=0.01),
    "tip pose, at the shelf": lambda: stream(lambda t: into_the_shelf(t) + np.eye(6)[4], "tip_pose"),
    "fingers close and open": lambda: fingers([0, -0.2, 0, OPEN], [[0, -0.2, 0, 0], [0.1, -0.2, 0, OPEN]], False),
    "fingers open at the wall": lambda: fingers([0, 0, 0, 0], [[0, 0, 0, OPEN]], False),
    "fingers open at the wall, measured": lambda: fingers([0, 0, 0, 0], [[0, 0, 0, OPEN]], True),
    "closed fingers near the wall": lambda: fingers([0, -0.1, 0, OPEN], [[0, -0.1, 0, 0], [0, 0.1, 0, 0]], False),
    "stalled fingers near the wall, measured": lambda: fingers(
        [0, -0.1, 0, OPEN], [[0, -0.1, 0, 0], [0, 0.1, 0, 0]], True, stall=0.02
    ),
    "attach and detach": carry,
    "move": cart,
    "move, with a velocity and an age": lambda: cart(velocity=[0, 0.3, 0], age=0.05),
    "points": lambda: cloud(is_resent=False),
    "points at every step": lambda: cloud(is_resent=True),
    "a jammed robot": jam,
}


def setpoints(name):
    """Return about 20 of a run's setpoints, up to the last, and its statuses with how long each lasted."""
    steps = list(RUNS[name]())
    return {
        "steps": [np.hstack(step[:2]).tolist() for step in steps[:: -max(len(steps) // 20, 1)][::-1]],
        "statuses": [[status, len(list(run))] for status, run in groupby(step.status for step in steps)],
    }


QUERIES = {"SixDof-v1": (V1, UPRIGHT, 1.0), "a user's scene": (CELL, IN_THE_CELL, [1] * 6 + [0.015])}


def answers(name):
    scene, middle, spread = QUERIES[name]
    shield = started(scene, middle)
    poses = middle + spread * np.random.default_rng(3).uniform(-1, 1, (24, len(middle)))
    return {
        "joint_names": list(shield.joint_names),
        "tip_pose": [shield.tip_pose(q).tolist() for q in poses[:5]],
        "clearance": [shield.clearance(q) for q in poses],
        "is_clear": [bool(shield.is_clear(middle, q)) for q in poses],
    }


def gripper_spheres():
    """Return a number that tells one cover of the gripper from another: the sum of its distances from some probes."""
    shield, total = Shield(CELL, DT), 0.0
    for place in shield.tip_pose(IN_THE_CELL)[:3, 3] + np.random.default_rng(4).uniform(-0.08, 0.08, (20, 3)):
        shield.set_obstacles([{"sphere": 0.02, "position": place}])
        total += shield.clearance(IN_THE_CELL)
    return total


if __name__ == "__main__":
    cases.print_record(
        episodes={name: pick_and_place(name) for name in ("random", "expert")},
        runs={name: setpoints(name) for name in RUNS},
        queries={name: answers(name) for name in QUERIES},
        gripper_spheres=gripper_spheres(),
    )
