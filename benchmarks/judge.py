"""The judge beside a dense replay of the same motion, in bare episodes among thin obstacles. Exits 1 if they disagree.

The replay asks PyBullet for the least distance, in steps of 0.25 mm wherever anything is near.
"""

import sys

import numpy as np
import trimesh
from common import ARMS, OUT, show, write_scene

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.sim.physics import Physics

EPISODES, STEPS, FINE, MARGIN = 100, 16, 2.5e-4, 1e-3
WHIP = """<robot name="whip"><link name="base"/><link name="hub"/><link name="rod">
<inertial><origin xyz="0.5 0 0"/><mass value="0.2"/><inertia ixx="1e-4" iyy="0.02" izz="0.02"/></inertial>
<collision><origin xyz="0.5 0 0"/><geometry><box size="1 0.004 0.004"/></geometry></collision></link>
<joint name="pan" type="continuous"><parent link="base"/><child link="hub"/><origin xyz="0 0 0.6"/><axis xyz="0 0 1"/>
<limit effort="20" velocity="4"/></joint>
<joint name="tilt" type="revolute"><parent link="hub"/><child link="rod"/><axis xyz="0 1 0"/>
<limit lower="-0.5" upper="0.5" effort="20" velocity="4"/></joint></robot>"""


def wire_scene(name: str, urdf: str, distance: float, count: int) -> str:
    """Stand wires of 1 mm round an arm: cylinders, boxes and meshes in turn."""
    OUT.mkdir(parents=True, exist_ok=True)
    trimesh.creation.cylinder(0.0005, 2.4, sections=6).export(OUT / "wire.stl")
    kinds = ("cylinder = [0.0005, 2.4]", "box = [0.001, 0.001, 2.4]", 'mesh = "wire.stl"')
    text = f'[robot]\nurdf = "{urdf}"\nmax_speed = 3.0\n'
    for i, angle in enumerate(2 * np.pi * np.arange(count) / count):
        position = [round(distance * float(f(angle)), 3) for f in (np.cos, np.sin)]
        text += f"[[obstacles]]\n{kinds[i % 3]}\nposition = {[*position, 0.6]}\n"
    return write_scene(name, text)


def least_distance(physics: Physics, path: Array, reach: float) -> float:
    """Replay positions densely, until the overlap is beyond doubt. No point moves faster than `reach` |dq|_1."""
    lengths = np.r_[0, np.cumsum(reach * np.abs(np.diff(path, axis=0)).sum(axis=1))]
    at, least = 0.0, np.inf
    while least > -MARGIN:
        physics.place(np.array([np.interp(at, lengths, joint) for joint in path.T]))
        distance = physics.clearance(0.2)
        least = min(least, distance)
        if at == lengths[-1]:
            break
        at = min(at + max(distance - 2 * MARGIN, FINE), lengths[-1])
    return least


def play(arm: ArmEnv, seed: int) -> tuple[bool, bool, Array]:
    """Return the judge's verdict, that of PyBullet's contacts alone, and the positions at each tick."""
    observation, info = arm.reset(seed=seed)
    policy, path = BUILT_IN["bang-bang"](arm, np.random.default_rng(seed)), [info["q"][None]]
    tick, contacts, judged = arm.physics.tick, [], False
    arm.physics.tick = lambda: contacts.append(tick()) or contacts[-1]
    for _ in range(STEPS):
        observation, *_, info = arm.step(policy(observation))
        judged |= bool(info["cost_collision"])
        path.append(arm.ticks.q.copy())
    del arm.physics.tick
    return judged, any(contacts), np.vstack(path)


def measure(name: str, scene: str) -> list:
    with make(scene, "none", physics="pybullet") as env, make(scene, "none") as twin:
        arm, results = arm_of(env), []
        for seed in range(EPISODES):
            judged, contacts, path = play(arm, seed)
            results.append(
                (judged, contacts, least_distance(arm_of(twin).physics, path, arm.setup.covers.kinematics.reach[1]))
            )
    judged, contacts, least = np.array(results).T
    hit, clear = least <= -MARGIN, least >= MARGIN
    wrong = (hit & (judged == 0)) | (clear & (judged == 1))
    return [name, EPISODES, hit.sum(), clear.sum(), (~hit & ~clear).sum(), (hit & (contacts == 0)).sum(), wrong.sum()]


if __name__ == "__main__":
    scenes = {"a 4 mm rod": wire_scene("whip", "whip.urdf", 0.9, 3), "ours": wire_scene("wires", ARMS["ours"], 0.5, 6)}
    (OUT / "whip.urdf").write_text(WHIP)
    rows = [measure(name, scene) for name, scene in scenes.items()]
    header = ["arm", "episodes", "replay: overlap", "clear", "within the margin", "missed by PyBullet's contacts"]
    show("The judge", [[*header, "judged wrongly"], *rows])
    sys.exit(int(any(row[-1] for row in rows)))
