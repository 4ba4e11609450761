"""Other people's MuJoCo environments behind one interface, with hostile policies and a scripted pick and place."""

import itertools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env import ShieldedEnv
from safe_el_env.base.arrays import Array

os.environ.setdefault("MUJOCO_GL", "egl")  # gym-aloha draws in every step
ARMS = ("Panda", "UR5e", "IIWA")
RANDOMISED = {"Panda, randomised": 1, "Panda, randomised at reset": 0}  # the steps between draws; 0 is never
LIFTS = (*ARMS, *RANDOMISED)
SUITES = (*LIFTS, "FrankaKitchen", "gym-aloha")
STEPS = dict.fromkeys(LIFTS, 80) | {"FrankaKitchen": 60, "gym-aloha": 150}  # of a hostile episode: 4, 4.8 and 3 s
VASE_WIDTH, VASE_HEIGHT = 0.04, {"Lift": 0.22, "PickPlaceCan": 0.3}
Aside = tuple[float, float]
BESIDE, SQUARELY = (0.02, 0.06), (0.0, 0.01)  # m from a script's path to the middle of the vase
CUBE_ASIDE = 0.32  # m
TABLE = {"Lift": 0.8, "PickPlaceCan": 0.82}  # m; the height of what the vase stands on
TABLE_RISE = 0.005  # m; the most by which a draw's shift and tilt raise the table under the vase


def with_vase(height: float) -> Callable[[str], str]:
    """The vase is square, since a cylinder stands on one contact point in MuJoCo 3.3, and creeps by itself."""
    size = f"{VASE_WIDTH / 2} {VASE_WIDTH / 2} {height / 2}"
    geom = f'<geom type="box" size="{size}" group="1" rgba="0.85 0.1 0.1 1"/>'
    geom += '<inertial pos="0 0 0" mass="0.15" diaginertia="8e-4 8e-4 3e-5"/>'
    vase = f'<body name="vase" pos="2 2 {height / 2}"><freejoint name="vase"/>{geom}</body></worldbody>'
    return lambda xml: xml.replace("</worldbody>", vase) if '"vase"' not in xml else xml


def _rebuild(env: Any) -> None:
    was_hard, env.hard_reset = env.hard_reset, True
    env.reset()
    env.hard_reset = was_hard


def robosuite_env(task: str = "Lift", arm: Any = "Panda", vase: bool = False, **options: Any) -> Any:
    """Return an environment under robosuite's default controller. A vase stands far away until it is placed."""
    logging.disable(logging.WARNING)
    try:
        import robosuite

        logging.getLogger("robosuite_logs").setLevel(logging.ERROR)
    finally:
        logging.disable(logging.NOTSET)
    defaults = {"has_offscreen_renderer": False, "use_camera_obs": False, "ignore_done": True, "seed": 0}
    env = robosuite.make(task, robots=arm, **defaults | options)
    if vase:
        env.set_xml_processor(with_vase(VASE_HEIGHT[task]))
    _rebuild(env)
    return env


def place_vase(env: Any, task: str, draw: Callable[[], Array], drop: float = 0.0) -> None:
    """Draw places until it overlaps nothing, such as the hand or a wall of the bin."""
    data, vase = env.sim.data, env.sim.model.body_name2id("vase")
    while True:
        data.set_joint_qpos("vase", [*draw(), TABLE[task] + VASE_HEIGHT[task] / 2 + drop, 1, 0, 0, 0])
        env.sim.forward()
        if vase not in env.sim.model.geom_bodyid[data.contact.geom[data.contact.dist < -1e-5]]:
            return


def reset_robosuite(env: Any, seed: int) -> dict[str, Array]:
    """Its samplers share one generator, and the order of its objects uses NumPy's own."""
    env.rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
    np.random.seed(seed)
    return env.reset()


def randomised(env: Any, every: int) -> Any:
    """The wrapper draws the dynamics from NumPy's own generator, whatever its seed; `reset_robosuite` seeds that."""
    from robosuite.wrappers import DomainRandomizationWrapper

    # The Panda's first link is 1 mm above its base, and a quarter of the draws sink it in. That contact can jam the
    # first joint, and in about one bare episode of 30 the simulation diverges.
    excluded = '<contact><exclude body1="robot0_link0" body2="robot0_link1"/></contact></mujoco>'
    env.set_xml_processor(lambda xml: xml.replace("</mujoco>", excluded))
    _rebuild(env)
    looks = dict.fromkeys(("randomize_color", "randomize_camera", "randomize_lighting"), False)
    return DomainRandomizationWrapper(env, randomize_every_n_steps=every, **looks)


def make(suite: str, draws: bool = False) -> Any:
    """Unless gym-aloha `draws`, its three cameras give blank pictures. Drawing them takes most of its time."""
    if suite in ARMS:
        return robosuite_env("Lift", suite, vase=True, hard_reset=False)
    if suite in RANDOMISED:
        return randomised(make("Panda"), RANDOMISED[suite])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if suite == "FrankaKitchen":
            return gym.make("gymnasium_robotics:FrankaKitchen-v1", disable_env_checker=True)
        env = gym.make(
            "gym_aloha:gym_aloha/AlohaTransferCube-v0", obs_type="pixels_agent_pos", disable_env_checker=True
        )
    if not draws:
        blank = np.zeros((1, 1, 3), dtype=np.uint8)
        env.unwrapped._env.physics.render = lambda **_: blank
    return env


def shielded(suite: str, env: Any, **options: Any) -> ShieldedEnv:
    return ShieldedEnv(env, avoid="vase" if suite in LIFTS else "kettle" if suite == "FrankaKitchen" else (), **options)


def _held_at_random(rng: np.random.Generator, draw: Callable[[], Array], most: int) -> Iterator[Array]:
    while True:
        yield from [draw()] * rng.integers(most // 5, most)


def _at_the_vase(env: Any, rng: np.random.Generator) -> Iterator[Array]:
    """Ram the vase at full speed from ever new sides, while the hand turns and the fingers open and close."""
    for turn in _held_at_random(rng, lambda: np.r_[rng.normal(0, 0.08, 3), rng.uniform(-1, 1, 4)], 20):
        hand = env.sim.data.site_xpos[env.robots[0].eef_site_id["right"]]
        way = env.sim.data.get_body_xpos("vase") + turn[:3] - hand
        yield np.r_[way / np.abs(way).max(), turn[3:]]


def hostile(suite: str, env: Any, seed: int) -> Iterator[Array]:
    """Reset, and return actions at or near their bounds. In robosuite, every other episode goes for the vase."""
    rng = np.random.default_rng(seed)
    if suite in LIFTS:
        reset_robosuite(env, seed)
        drop = TABLE_RISE if suite in RANDOMISED else 0.0
        place_vase(
            env, "Lift", lambda: np.r_[rng.uniform(-0.15, 0.2), rng.choice([-1, 1]) * rng.uniform(0.2, 0.3)], drop
        )
        return _at_the_vase(env, rng) if seed % 2 else _held_at_random(rng, lambda: rng.choice([-1.0, 1.0], 7), 40)
    env.reset(seed=seed)
    if suite == "FrankaKitchen":
        return _held_at_random(rng, lambda: rng.choice([-1.0, 1.0], 9), 40)
    model = env.unwrapped._env.physics.model
    low, high = np.insert(model.jnt_range[[*range(6), *range(8, 14)]], [6, 12], [0, 1], axis=0).T
    return _held_at_random(rng, lambda: rng.uniform(low, high), 60)  # far targets for the position servos


def _legs(env: Any, task: str, seen: dict[str, Array]) -> list[tuple[Array, float, int]]:
    """Return for each leg where the hand goes, the gripper's action, and the most steps that it may take.

    The can goes to the near corner of its compartment, whose middle is out of the Panda's reach. It is let go from 5 cm
    up, so that the palm does not strike the bin's walls.
    """
    if task == "Lift":
        cube, up = seen["cube_pos"], np.array([0, 0, 0.08])
        return [(cube + up, -1, 80), (cube, -1, 60), (cube, 1, 0), (cube + 1.5 * up, 1, 40)]
    can, goal = seen["Can_pos"] + [0, 0, 0.015], env.target_bin_placements[env.object_id] - [0.05, 0.06, 0]
    over_can, over_goal, down = np.r_[can[:2], 1.03], np.r_[goal[:2], 1.03], np.r_[goal[:2], can[2] + 0.05]
    pick = [(over_can, -1, 80), (can, -1, 60), (can, 1, 0), (over_can, 1, 60)]
    return [*pick, (over_goal, 1, 160), (down, 1, 60), (down, -1, 0), (over_goal, -1, 40)]


def _move_cube_aside(env: Any, seen: dict[str, Array], rng: np.random.Generator) -> None:
    """Lift's cube lies just under the hand, which leaves no path for a vase to stand beside."""
    pose = env.sim.data.get_joint_qpos("cube_joint0").copy()
    pose[1] += rng.choice([-1, 1]) * CUBE_ASIDE
    env.sim.data.set_joint_qpos("cube_joint0", pose)
    seen["cube_pos"] = pose[:3]


def beside(start: Array, end: Array, y: float, rng: np.random.Generator, aside: Aside) -> Array:
    """Return a point at some y that is some way to either side of a line."""
    on_line = start[0] + (end[0] - start[0]) * (y - start[1]) / (end[1] - start[1])
    return np.array([on_line + rng.choice([-1, 1]) * rng.uniform(*aside), y])


def script(env: Any, task: str, seed: int, vase: bool, aside: Aside = BESIDE) -> Iterator[Array]:
    """Reset, and yield actions that go straight from point to point, blind to the vase."""
    seen, rng = reset_robosuite(env, seed), np.random.default_rng(seed)
    if vase and task == "Lift":
        _move_cube_aside(env, seen, rng)
    legs, site = _legs(env, task, seen), env.robots[0].eef_site_id["right"]
    if vase and task == "Lift":
        place_vase(env, task, lambda: beside(env.sim.data.site_xpos[site], legs[0][0], legs[0][0][1] / 2, rng, aside))
    elif vase:
        # On the way to the bin. Squarely on the path, one y may have nothing but a wall of it.
        ys = itertools.chain([0.13] * 20, itertools.cycle(np.linspace(0.13, -0.1, 24)))
        place_vase(env, task, lambda: beside(legs[3][0], legs[4][0], next(ys), rng, aside))
    upright = env.sim.data.site_xmat[site].reshape(3, 3).copy()
    upright[:, 2] = 0, 0, -1
    for point, grip, most in legs:
        for _ in range(most or 10):
            way, turned = point - env.sim.data.site_xpos[site], env.sim.data.site_xmat[site].reshape(3, 3)
            if most and np.linalg.norm(way) < 0.006:
                break
            move = way / max(np.abs(way).max(), 0.08)  # full speed until 8 cm are left
            yield np.r_[move, np.cross(turned.T, upright.T).sum(axis=0).clip(-1, 1) / 2, grip]
