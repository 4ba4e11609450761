"""Small robots, scenes and rollouts for the tests."""

import functools
import json
import sys

import gymnasium as gym
import numpy as np

from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.formats.reading import DATA
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.file import load_scene
from safe_el_env.sim.contacts import Contacts

TWO_LINK, SIX_DOF = "SafeEL/TwoLink-v0", "SafeEL/SixDof-v0"
V1, CLUTTERED, DODGE, CARRY = "SafeEL/SixDof-v1", "SafeEL/Clutter-v0", "SafeEL/Dodge-v0", "SafeEL/Carry-v0"
PICK_PLACE = "SafeEL/PickPlace-v0"
IDS = [TWO_LINK, "SafeEL/TwoLinkPaper-v0", "SafeEL/SixDofPaper-v0", SIX_DOF, V1, CLUTTERED, DODGE, CARRY, PICK_PLACE]
TWO_LINK_URDF = DATA / "urdf" / "two_link.urdf"
ARMS = {
    "ours": "package://safe_el_env/urdf/six_dof.urdf",
    "xarm": "package://pybullet_data/xarm/xarm6_robot.urdf",
    "iiwa": "package://pybullet_data/kuka_iiwa/model.urdf",
    "panda": "package://pybullet_data/franka_panda/panda.urdf",
}
CLUTTER = """
[[obstacles]]
mesh = "package://safe_el_env/assets/shelf.stl"
position = [0.55, 0, 0]
[[obstacles]]
cylinder = [0.0005, 1.2]
position = [-0.35, 0.25, 0.6]
"""
INERTIAL = '<inertial><mass value="1"/><inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>'
LIMIT = '<limit lower="-2.5" upper="2.5" effort="60" velocity="3"/>'
# The command line, with Ctrl-C restored: a background job, such as CI, inherits that it is ignored.
INTERRUPTIBLE_CLI = [
    sys.executable,
    "-c",
    "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    "from safe_el_env.cli.main import main; sys.exit(main())",
]


def link(name, geometry='<box size="0.04 0.04 0.2"/>', at="0 0 0.15", inertial=INERTIAL):
    solid = f'<collision><origin xyz="{at}"/><geometry>{geometry}</geometry></collision>' if geometry else ""
    return f'<link name="{name}">{inertial}{solid}</link>\n'


def joint(name, parent, child, kind="revolute", at="0 0 0.3", axis="0 1 0", more=LIMIT):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{ends}<origin xyz="{at}"/><axis xyz="{axis}"/>{more}</joint>\n'


def robot(*parts):
    return f'<?xml version="1.0"?>\n<robot name="test">\n{"".join(parts)}</robot>\n'


def small_arm(hand=None, *more, first=LIMIT, kind="revolute"):
    """Two joints about y, the first 0.3 m above the floor."""
    return robot(
        link("base"), link("arm"), hand or link("hand"), joint("j1", "base", "arm", kind, more=first),
        joint("j2", "arm", "hand"), *more,
    )  # fmt: skip


def write_scene(folder, urdf=TWO_LINK_URDF, extra="", top=""):
    """Write a scene file. `urdf` is a path, or a URDF's text or bytes; `extra` follows its line."""
    if isinstance(urdf, bytes) or str(urdf).startswith("<"):
        (folder / "robot.urdf").write_bytes(urdf if isinstance(urdf, bytes) else urdf.encode())
        urdf = "robot.urdf"
    path = folder / "scene.toml"
    path.write_text(f"{top}\n[robot]\nurdf = {json.dumps(str(urdf))}\n{extra}\n", encoding="utf-8")
    return path


def obstacle(**keys):
    return "\n[[obstacles]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


@functools.cache
def setup_of(scene):
    return Setup(load_scene(scene))


def arm_env(scene, **options):
    return gym.make("SafeEL/Arm-v0", scene=scene, **options)


def hold(env, action, steps, **options):
    """Hold one action from a start, and return each step's info."""
    env.reset(seed=0, options=options)
    return [env.step(np.array(action, dtype=float))[4] for _ in range(steps)]


def total(infos, key="cost"):
    return sum(info[key] for info in infos)


def attack(scene, law, policies, seeds=1, steps=80, **options):
    """Return the infos of some hostile episodes, and the mean speed, as a share of the limit."""
    infos = []
    with make(scene, law, **options) as env:
        arm = env.unwrapped
        for seed, name in enumerate(list(policies) * seeds):
            observation, _ = env.reset(seed=seed)
            policy = BUILT_IN[name](arm, np.random.default_rng(seed))
            for _ in range(steps):
                observation, *_, info = env.step(policy(observation))
                assert (np.abs(arm.ticks.torque) <= arm.setup.tuning.motors.max_torque + 1e-9).all()
                infos.append(info)
    return infos, np.mean([np.linalg.norm(info["qd"]) for info in infos]) / arm.parameters.command_limit


def head_for(layout, target):
    """Send every obstacle that has a path straight at a point. That overwrites its path."""
    for track, here in zip(layout.tracks, layout.poses["origin"]):
        if track.speed:
            way = (target - here) / (np.linalg.norm(target - here) + 1e-12)
            layout.points[track.start : track.stop] = here + 1e3 * way
            layout.points[track.start], track.travelled = here - track.offset, 0.0


def chase(env, seeds, steps):
    """Return the infos of random episodes in which every moving obstacle heads for the tip."""
    arm, infos, paths = env.unwrapped, [], env.unwrapped.scenery.layout.points.copy()
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        policy = BUILT_IN["random"](arm, np.random.default_rng(seed))
        for _ in range(steps):
            head_for(arm.scenery.layout, arm.setup.kinematics.tip(arm.ticks.q[-1]))
            observation, *_, info = env.step(policy(observation))
            infos.append(info)
        arm.scenery.layout.points[:] = paths
    return infos


def assert_safe_and_needed(scene, law=None, policies=("bang-bang", "adversarial", "self-collision"), **options):
    """The filtered arm moves and has no violation, where its bare twin collides."""
    infos, speed = attack(scene, law, policies, **options)
    assert total(infos) == 0
    assert speed > 0.15
    assert total(attack(scene, "none", policies, **options)[0], "cost_collision") > 0


def clearances(scene, qs, limit):
    """Return PyBullet's least distance, up to `limit`, in each configuration."""
    with make(scene, "none") as env:
        arm, found = env.unwrapped, []
        for q in qs:
            arm.physics.place(arm.setup.dynamics.expand(q))
            arm.judge.start(positions := arm.setup.robot.expand(q))
            touching = arm.judge.review(np.array([[positions, 0 * positions]] * 13), False).collision
            distance = arm.physics.clearance(limit)
            found.append(-1.0 if touching and distance > 0.001 else distance)  # PyBullet sees only a mesh's shell
    return np.array(found)


class Exact:
    """Exact distances in a scene, from the judge's solids. They owe nothing to the covers."""

    def __init__(self, scene):
        self.scene = load_scene(scene)
        self.contacts, self.robot = Contacts(self.scene), self.scene.robot
        self.names = self.contacts.names

    def distances(self, q):
        return self.contacts.distances(self.robot.expand(np.asarray(q, dtype=float)))

    def least(self, path, between=1):
        """Return each pair's least distance along the straight lines through some configurations."""
        path = np.asarray(path)
        steps = np.linspace(0, len(path) - 1, between * (len(path) - 1) + 1)
        dense = np.column_stack([np.interp(steps, np.arange(len(path)), joint) for joint in path.T])
        return np.min([self.contacts.distances(positions) for positions in self.robot.expand(dense)], axis=0)

    def free_pose(self, rng, room=0.02):
        return next(q for q in self.robot.sample(rng, 5000) if self.distances(q).min() > room)
