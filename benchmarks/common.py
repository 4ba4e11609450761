"""Scenes, states and printing that the benchmarks share."""

import functools
import json
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from safe_el_env import SafetyStatistics, SceneWarning
from safe_el_env.base.arrays import Array
from safe_el_env.base.files import write_text
from safe_el_env.envs.arm import SUBSTEPS, arm_of
from safe_el_env.evaluation.episode import Row
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.formats.geometry import roll_pitch_yaw
from safe_el_env.formats.reading import DATA
from safe_el_env.scene.file import load_scene, scene_path

warnings.simplefilter("ignore", SceneWarning)

OUT = Path(__file__).resolve().parents[1] / "out" / "benchmarks"
TWO_LINK, SIX_DOF = "SafeEL/TwoLink-v0", "SafeEL/SixDof-v0"
SIX_DOF_V1, CLUTTERED, DODGE, CARRY = (f"SafeEL/{name}" for name in ("SixDof-v1", "Clutter-v0", "Dodge-v0", "Carry-v0"))
PICK_PLACE = "SafeEL/PickPlace-v0"
ATTACKS = ("random", "bang-bang", "adversarial", "self-collision")
ARMS = {
    "ours": "package://safe_el_env/urdf/six_dof.urdf",
    "xArm6": "package://pybullet_data/xarm/xarm6_robot.urdf",
    "iiwa": "package://pybullet_data/kuka_iiwa/model.urdf",
    "Panda": "package://pybullet_data/franka_panda/panda.urdf",
}
PANDA_ACCELERATIONS = (15, 7.5, 10, 12.5, 15, 20, 20)  # rad/s^2, as Franka states them
_BY_JOINT = ", ".join(f"panda_joint{j} = {limit}" for j, limit in enumerate(PANDA_ACCELERATIONS, 1))
PANDA_LIMITS = f"max_acceleration = {{ {_BY_JOINT} }}\n"
# Beside the shelf, hoop and crate of SixDof-v0: a 1 mm wire, and a mesh that we did not make.
CLUTTER = """
[[obstacles]]
cylinder = [0.0005, 1.2]
position = [-0.45, 0.2, 0.6]

[[obstacles]]
mesh = "package://pybullet_data/objects/mug.obj"
scale = 2.5
position = [0.1, -0.55, 0.25]
"""


def write_scene(name: str, text: str) -> str:
    OUT.mkdir(parents=True, exist_ok=True)
    write_text(OUT / f"{name}.toml", text)
    return str(OUT / f"{name}.toml")


def arm_scene(arm: str, version: int = 2, max_payload: float = 0.0, more: str = "") -> str:
    """Write a cluttered scene for an arm."""
    text = scene_path(SIX_DOF).read_text().replace("../urdf/six_dof.urdf", ARMS[arm])
    text = text.replace('mesh = "', 'mesh = "package://safe_el_env/assets/') + CLUTTER + more
    text = f"format = {version}\n" + text.replace("[robot]\n", f"[robot]\nmax_payload = {max_payload}\n")
    return write_scene(f"{arm}-{version}-{max_payload:g}{'-more' * bool(more)}", text)


def limited_scene(arm: str) -> str:
    """Write the cluttered scene with limits for each joint: Franka's for the Panda, and 2.5 rad/s and 12 rad/s^2."""
    limits = "max_velocity = 2.5\nmax_acceleration = 12\n"
    if arm == "Panda":
        limits = PANDA_LIMITS + "locked = { panda_finger_joint1 = 0.02 }\n"
    text = re.sub(r"max_speed = .*\n", "", Path(arm_scene(arm)).read_text())
    return write_scene(f"{arm}-limits", text.replace("[robot]\n", f"[robot]\n{limits}"))


def scaled_scene(name: str, length: float, mass: float, torque: float, max_payload: float) -> str:
    """Write the scene of SixDof-v0 with its lengths, and the arm's masses and torques, times some factors."""
    robot = ElementTree.parse(DATA / "urdf" / "six_dof.urdf")
    factors = dict.fromkeys(("radius", "length", "size"), length) | dict.fromkeys(("effort", "friction"), torque)
    factors |= dict.fromkeys(("ixx", "iyy", "izz", "ixy", "ixz", "iyz"), mass * length**2)
    for element in robot.iter():
        own = {"origin": {"xyz": length}, "mass": {"value": mass}}.get(element.tag, factors)
        for key in own.keys() & element.attrib.keys():
            element.set(key, " ".join(str(own[key] * float(word)) for word in element.attrib[key].split()))
    text = f'format = 2\n[robot]\nurdf = "{name}.urdf"\nmax_payload = {max_payload}\n'
    for each in load_scene(SIX_DOF).obstacles:
        shape = f'mesh = "package://safe_el_env/assets/{each.name}.stl"' if each.shape.mesh else "box = [0.3, 0.3, 0.3]"
        text += f"[[obstacles]]\n{shape}\nscale = {length}\nposition = {(length * each.shape.pose[:3, 3]).tolist()}\n"
        text += f"rpy = {list(roll_pitch_yaw(each.shape.pose))}\n"
    path = write_scene(name, text)
    robot.write(OUT / f"{name}.urdf")
    return path


def hobby_scene() -> str:
    """An arm of 0.6 kg with 38 cm of reach."""
    return scaled_scene("hobby", 0.3, 0.03, 0.012, 0.1)


def giant_scene() -> str:
    """An arm of a tonne with 3 m of reach."""
    return scaled_scene("giant", 2.4, 50, 200, 100)


def model_errors(payload: float) -> dict[str, Any]:
    """Return every model error at once, as options of `gym.make`."""
    ranges = {"payload": (0, payload), "mass_error": (-0.2, 0.2), "friction_error": (0, 0.05)}
    return ranges | {"torque_disturbance": 0.02, "position_noise": 1e-4, "velocity_noise": 0.005}


@functools.lru_cache(maxsize=1)
def _environment(scene: str, law: str, **options: Any) -> SafetyStatistics:
    return SafetyStatistics(make(scene, law, **{"physics": "pybullet"} | options))


def _play(scene: str, law: str, options: dict[str, Any], policy_name: str, seed: int) -> Row:
    """Play the episode that `evaluate` would, without the time that its other figures take."""
    env, unwarned = _environment(scene, law, **options), False
    observation, info = env.reset(seed=seed)
    policy = BUILT_IN[policy_name](arm_of(env), np.random.default_rng([seed, 1]))
    while "episode_safety" not in info:
        observation, *_, info = env.step(policy(observation))
        unwarned |= bool(info["cost"]) and not env.statistics().get("lost_ticks")
    row = info["episode_safety"]
    return row | {"seed": seed, "ticks": int(row["steps"]) * SUBSTEPS, "lost_first": row["cost"] > 0 and not unwarned}


def attack(
    scene: str, law: str, episodes: int, pool: Executor, policies: Sequence[str] = ATTACKS, **options: Any
) -> list[Row]:
    """Return the rows of some episodes, in which each policy has its share and its own seeds."""
    names = np.repeat(policies, -(-episodes // len(policies))).tolist()
    return list(pool.map(functools.partial(_play, scene, law, options), names, range(episodes), chunksize=10))


def count(rows: Sequence[Row], key: str = "cost") -> int:
    return sum(row[key] > 0 for row in rows)


def acting_states(scene: str, episodes: int = 30) -> tuple[Array, Array]:
    """Return (q, command) rows at which the filter changed the command, in episodes of mixed policies."""
    states = []
    with make(scene, None, max_episode_steps=100) as env:
        arm = arm_of(env)
        for seed in range(episodes):
            observation, _ = env.reset(seed=seed)
            name = ATTACKS[seed % 4]
            policy = BUILT_IN[name](arm, np.random.default_rng(seed))
            for _ in range(100):
                observation = env.step(policy(observation))[0]
                if np.abs(arm.ticks.velocity[-1] - arm.ticks.command[-1]).max() > 1e-6:
                    states.append([arm.ticks.q[-2].copy(), arm.ticks.command[-1].copy()])
    qs, commands = np.array(states).transpose(1, 0, 2)
    return qs, commands


def timings(call: Callable[..., Any], arguments: Iterable[Sequence[Any]]) -> Array:
    """Return each call's duration, in microseconds."""
    clock, times = time.perf_counter, []
    for each in arguments:
        start = clock()
        call(*each)
        times.append(clock() - start)
    return 1e6 * np.array(times)


def interleaved(*cases: Callable[[], Array], rounds: int = 7) -> list[Array]:
    """Take turns at some timings, so that a change in the machine's speed hits all alike."""
    results = [[case() for case in cases] for _ in range(rounds + 1)][1:]  # the first warms up
    return [np.concatenate(column) for column in zip(*results)]


def show(title: str, table: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, and keep it under out/."""
    rows = [table[0], ["---"] * len(table[0]), *table[1:]]
    print(f"\n### {title}\n", *("| " + " | ".join(map(str, row)) + " |" for row in rows), sep="\n", flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    with (OUT / "results.jsonl").open("a") as log:
        log.write(json.dumps({"title": title, "table": table, "machine": platform.platform()}, default=str) + "\n")
