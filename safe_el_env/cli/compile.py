"""`safe-el compile`: use each feature once, so that later runs find its kernels compiled."""

import importlib.util
import itertools
import logging
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.cores import usable_cores
from safe_el_env.base.files import cache_folder, log
from safe_el_env.collision.build.cores import link_core
from safe_el_env.collision.checker import Checker
from safe_el_env.drives.parameters import Parameters
from safe_el_env.envs.actions import ACTIONS
from safe_el_env.envs.arm import arm_of
from safe_el_env.envs.vector.make import make_vec
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.formats.mjcf_model import library
from safe_el_env.formats.shapes import Shape
from safe_el_env.hosts.mujoco.mujoco_shield import MujocoShield
from safe_el_env.laws.choice import LawSource
from safe_el_env.laws.setup import Setup
from safe_el_env.paper.balls import Balls
from safe_el_env.paper.filter import VelocityFilter
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.model import Link
from safe_el_env.shield.shield import Shield

_MUJOCO_ARM = """<mujoco><worldbody><geom type="plane" size="1 1 1"/>
<body pos="0 0 0.5"><joint name="pan"/><geom type="capsule" size="0.02" fromto="0 0 0 0.2 0 0"/>
<body name="hand" pos="0.25 0 0"><joint name="tilt" axis="0 1 0"/><geom size="0.02"/></body></body>
</worldbody><actuator><motor joint="pan" ctrlrange="-9 9"/><motor joint="tilt" ctrlrange="-9 9"/></actuator></mujoco>"""


def _play(scene: str, law: LawSource | None = None, **options: Any) -> Setup:
    with make(scene, law, **options) as env:
        env.reset(seed=0)
        env.step(env.action_space.sample())
    return arm_of(env).setup


def _use_the_laws() -> None:
    for scene, inner_loop in (("SafeEL/TwoLink-v0", "servo"), ("SafeEL/SixDof-v0", "torque")):
        safe = VelocityFilter.from_setup(_play(scene, inner_loop=inner_loop))
        qs = np.zeros((2, len(safe.joint_names or ())))
        safe.batch(qs, qs)
        safe.barriers(qs[0])
    _play("SafeEL/SixDof-v0", lambda state: state.command)


def _use_the_rest() -> None:
    """Run the OSQP reference, with its fallback, the searches behind finer covers and `held_by`, and a round core."""
    setup = Setup(load_scene("SafeEL/SixDof-v0"))
    VelocityFilter.from_setup(setup, solver="osqp")(np.zeros(6), np.zeros(6))
    VelocityFilter(Balls([[-0.1], [0.1]], 1.0), Parameters.paper_simulation(), "standard", "osqp")([0], [0])
    setup.covers.point_gaps(1, np.eye(3), 1.0)
    Checker(setup.covers).nearest_piece(0, np.zeros(6))
    link_core(Link("ball", 0, [Shape("sphere", np.eye(4), (0.02,))], []))


def _use_the_shield() -> None:
    shield, q = Shield("SafeEL/Dodge-v0", 1 / 30, rate=240), np.zeros(6)
    shield.reset(q)
    shield.move("cart", [1, 0, 0])
    for min_neighbours in (0, 1):  # the first keeps the points, so that the second has some to remember
        shield.set_points(np.eye(3) + 1, camera=np.eye(4), min_neighbours=min_neighbours)
    shield.step(velocity=q, measured=q)
    shield.is_clear(q, q)
    shield.set_obstacles([{"sphere": 0.1, "position": [2, 0, 0], "max_speed": 1}])
    _play("SafeEL/Dodge-v0")
    with_fingers = Shield("SafeEL/PickPlace-v0", 1 / 30)
    with_fingers.clearance(np.zeros(len(with_fingers.joint_names)))


def _use_the_actions() -> None:
    """Fly with every kind of action, bare and behind a law alone, and in a vector."""
    for action, law in zip(ACTIONS, itertools.cycle(("none", "smooth"))):
        _play("SafeEL/SixDof-v1", law, action=action)
    _play("SafeEL/SixDof-v1", action="torque", clearance=0.1)
    _play("SafeEL/SixDof-v1", lambda state: state.command, action="torque")
    _play("SafeEL/Reach1-v0", detour=True)
    with make("SafeEL/Track3-v0", None, render_mode="rgb_array") as env:
        env.reset(seed=0)
        env.render()
    _play("SafeEL/Dodge-v0", "none")
    _play("SafeEL/PickPlace-v0", "none")
    make_vec("SafeEL/SixDof-v1", 2).close()


def _use_mujoco() -> None:
    if importlib.util.find_spec("mujoco"):
        model = library().MjModel.from_xml_string(_MUJOCO_ARM)
        MujocoShield(model, library().MjData(model)).step()


def _pick_and_place() -> None:
    """The expert plans, grips the object and carries it."""
    with make("SafeEL/PickPlace-v0", None) as env:
        observation, arm = env.reset(seed=0)[0], arm_of(env)
        policy, is_over = BUILT_IN["expert"](arm, np.random.default_rng(0)), False
        while not is_over:
            observation, _, terminated, truncated, _ = env.step(policy(observation))
            is_over = terminated or truncated


USES = _use_the_shield, _use_the_laws, _use_the_rest, _pick_and_place, _use_the_actions, _use_mujoco


def _quietly(use: Callable[[], None]) -> None:
    log.setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        use()


def run(arguments: Namespace) -> None:
    print("Compiling what is not compiled yet, which can take a minute or so.", flush=True)
    with local_executor(min(max(usable_cores(), 2), len(USES))) as pool:  # each kernel is compiled by one of them
        list(pool.map(_quietly, USES))
    print(f"The kernels are in {cache_folder() / 'kernels'}")
