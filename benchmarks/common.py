"""Scenes, states and printing that the benchmarks share."""

import json
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env import SceneWarning
from safe_el_env.base.arrays import Array
from safe_el_env.control.plan import Plan
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.job import make
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.scene.file import load_scene, scene_path

warnings.simplefilter("ignore", SceneWarning)

OUT = Path(__file__).resolve().parents[1] / "out" / "benchmarks"
TWO_LINK, SIX_DOF = "SafeEL/TwoLink-v0", "SafeEL/SixDof-v0"
ARMS = {
    "ours": "package://safe_el_env/urdf/six_dof.urdf",
    "xArm6": "package://pybullet_data/xarm/xarm6_robot.urdf",
    "iiwa": "package://pybullet_data/kuka_iiwa/model.urdf",
    "Panda": "package://pybullet_data/franka_panda/panda.urdf",
}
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
    (OUT / f"{name}.toml").write_text(text)
    return str(OUT / f"{name}.toml")


def arm_scene(arm: str, weak: bool = False, more: str = "") -> str:
    """Write a cluttered scene for an arm. A weak arm has half its torque, or 1.5 times what gravity needs."""
    text = scene_path(SIX_DOF).read_text().replace("../urdf/six_dof.urdf", ARMS[arm])
    text = text.replace('mesh = "', 'mesh = "package://safe_el_env/assets/') + CLUTTER + more
    path = write_scene(f"{arm}{'-weak' * weak}{'-more' * bool(more)}", text)
    if weak:
        plan = Plan(load_scene(path))
        limits = np.maximum(plan.tuning.motors.max_torque / 2, 1.5 * plan.tuning.gravity)
        lines = [f"{body.joint} = {limit:.4f}" for body, limit in zip(plan.robot.bodies[1:], limits)]
        Path(path).write_text("\n".join([text, "[robot.max_torque]", *lines]))
    return path


def acting_states(scene: str, episodes: int = 30) -> tuple[Array, Array]:
    """Return (q, command) rows at which the filter changed the command, in episodes of mixed policies."""
    states = []
    with make(scene, None, max_episode_steps=100) as env:
        arm = arm_of(env)
        for seed in range(episodes):
            observation, _ = env.reset(seed=seed)
            name = ("random", "bang-bang", "adversarial", "self-collision")[seed % 4]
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
