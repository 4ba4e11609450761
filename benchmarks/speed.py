"""The cost of a filter call and of a step, beside PyBullet's own, in one run. Run it on an idle machine."""

import functools
import os
from collections.abc import Callable

import numpy as np
import pybullet_data
import trimesh
from common import OUT, SIX_DOF, TWO_LINK, acting_states, arm_scene, show, timings, write_scene

from safe_el_env import Balls, Parameters, VelocityFilter
from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.formats.reading import DATA
from safe_el_env.sim.client import Client, bullet, quiet

PAPER = Parameters.paper_simulation()
URDFS = {
    TWO_LINK: str(DATA / "urdf" / "two_link.urdf"),
    SIX_DOF: str(DATA / "urdf" / "six_dof.urdf"),
    "xArm6": f"{pybullet_data.getDataPath()}/xarm/xarm6_robot.urdf",
}
Case = Callable[[], Array]
rows: list[list[str]] = [["what", "ratio", "microseconds"]]


def compare(what: str, ours: Case, theirs: Case, statistic: Callable = np.median) -> None:
    """Report the round with the median ratio. Within a round, the machine's speed has little time to drift."""
    compare_in_turns(what, [ours], [theirs], statistic)


def compare_in_turns(what: str, ours: list[Case], theirs: list[Case], statistic: Callable = np.median) -> None:
    """The same for long rounds. They are cut into parts, such as episodes, at which the two sides take turns."""

    def play_round() -> tuple[float, float]:
        times, their_times = zip(*[(part(), their_part()) for part, their_part in zip(ours, theirs, strict=True)])
        return statistic(np.concatenate(times)), np.median(np.concatenate(their_times))

    rounds = [play_round() for _ in range(8)][1:]  # the first warms up
    a, b = sorted(rounds, key=lambda pair: pair[0] / pair[1])[3]
    rows.append([what, f"{a / b:,.2f}", f"{a:,.1f} / {b:,.1f}"])


class PlainArm:
    """The URDF alone in PyBullet: no floor, no obstacles and no self-collision, so the cheapest tick."""

    def __init__(self, urdf: str) -> None:
        self.client = Client()
        with quiet():
            self.body = self.client.loadURDF(urdf, useFixedBase=True)
        count = self.client.getNumJoints(self.body)
        self.joints = [j for j in range(count) if self.client.getJointInfo(self.body, j)[2] != bullet.JOINT_FIXED]
        self.rest = [0.0] * len(self.joints)
        self.client.setJointMotorControlArray(self.body, self.joints, bullet.VELOCITY_CONTROL, forces=self.rest)

    def ticks(self) -> Array:
        return timings(bullet.stepSimulation, [(self.client.id,)] * 2000)

    def steps(self) -> Array:
        return timings(plain_loop, [(self.client.id, self.body, self.joints, [self.rest] * 12)] * 300)


def plain_loop(client: int, body: int, joints: list[int], torques: list[list[float]]) -> None:
    for forces in torques:
        bullet.getJointStates(body, joints, client)
        bullet.setJointMotorControlArray(body, joints, bullet.TORQUE_CONTROL, forces=forces, physicsClientId=client)
        bullet.stepSimulation(client)


def calls(safe: Callable, states: tuple[Array, Array], count: int | None = None) -> Case:
    return functools.partial(timings, safe, list(zip(*states))[:count])


def ball_case(count: int, margin: float | None = None) -> tuple[Balls, tuple[Array, Array]]:
    """Fill one disc with `count` balls, of 2.5 cells' radius as in the paper unless `margin` is given.

    The states lie within d_f of the balls all round the disc, with commands that press into it at 45 degrees.
    """
    cell, rng = PAPER.cell * (3457 / count) ** 0.5, np.random.default_rng(0)
    ticks = cell * np.arange(-int(count**0.5), int(count**0.5))
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    balls = Balls(grid[np.argsort((grid**2).sum(axis=1))[:count]], margin or 2.5 * cell)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 2000))
    outward, safe = np.column_stack([np.cos(angles), np.sin(angles)]), VelocityFilter(balls, PAPER)
    qs, gaps = 3 * outward, rng.uniform(0.0005, 0.004, 2000)
    for _ in range(4):
        qs -= outward * (safe.batch(qs, qs).gap - gaps)[:, None]
    commands = 0.18 * (outward[:, ::-1] * [1, -1] - outward)
    acting = np.abs(safe.batch(qs, commands).velocity - commands).max(axis=1) > 1e-3
    return balls, (qs[acting], commands[acting])


def nearby_calls(count: int, margin: float | None = None) -> Case:
    balls, states = ball_case(count, margin)
    return calls(VelocityFilter(balls, PAPER, "nearby"), states)


def cbfpy_calls(balls: Balls, states: tuple[Array, Array]) -> Case:
    os.environ.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", OPENBLAS_NUM_THREADS="1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"  # as CBFpy advises
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    class Config(CBFConfig):
        def f(self, z: Array) -> Array:
            return jnp.zeros(2)

        def g(self, z: Array) -> Array:
            return jnp.eye(2)

        def h_1(self, z: Array) -> Array:
            return jnp.linalg.norm(balls.centers - z, axis=1) - balls.margins

        def alpha(self, h: Array) -> Array:
            return PAPER.knee_speed / PAPER.knee_gap * h

    cbf = CBF.from_config(Config(n=2, m=2))
    return calls(lambda q, command: cbf.safety_filter(q, command).block_until_ready(), states, 3)


def ball_laws() -> None:
    arm, base = PlainArm(URDFS[TWO_LINK]), nearby_calls(13_617)
    compare("`nearby`, 13,617 balls / bare tick", base, arm.ticks)
    compare("a million balls / 13,617", nearby_calls(10**6), base)
    wide = [nearby_calls(count, PAPER.ball_margin) for count in (10**6, 13_617)]
    compare("the same, with every margin kept at 0.1745", *wide)
    balls, states = ball_case(13_617)
    compare("`reshaped` / `nearby`, 13,617 balls", calls(VelocityFilter(balls, PAPER, "reshaped"), states), base)
    compare("OSQP / compiled `nearby`", calls(VelocityFilter(balls, PAPER, "nearby", "osqp"), states, 10), base)
    compare("CBFpy / `nearby`, 13,617 balls", cbfpy_calls(balls, states), base)


def cover_laws() -> None:
    scene, arm = arm_scene("xArm6", 1), PlainArm(URDFS["xArm6"])
    safe, states = VelocityFilter.from_scene(scene), acting_states(scene)
    compare("`smooth`, xArm6, median / bare tick", calls(safe, states), arm.ticks)
    compare("`smooth`, xArm6, p99 / bare tick", calls(safe, states), arm.ticks, lambda t: np.percentile(t, 99))
    far = "".join(
        f'[[obstacles]]\nmesh = "package://safe_el_env/assets/{("shelf", "hoop")[i % 2]}.stl"\n'
        f"position = [{3 * np.cos(i):.2f}, {3 * np.sin(i):.2f}, 0]\n"
        for i in range(45)
    )
    crowded = VelocityFilter.from_scene(arm_scene("xArm6", 1, more=far))
    compare("ten times the obstacles / the same", calls(crowded, states), calls(safe, states))
    many = [np.tile(each, (10, 1)) for each in states]
    threads = [functools.partial(timings, safe.batch, [(*many, count)]) for count in (1, 2)]
    compare("`batch`: one thread / two", *threads)


def dense_mesh() -> None:
    filters = []
    for side in (23, 224):
        mesh = trimesh.creation.uv_sphere(0.2, count=(side, side))
        mesh.export(OUT / f"ball-{side}.stl")
        robot = f'[robot]\nurdf = "{URDFS["xArm6"]}"\n'
        scene = write_scene(
            f"ball-{side}", f'{robot}[[obstacles]]\nmesh = "ball-{side}.stl"\nposition = [0.5, 0, 0.4]\n'
        )
        filters.append((len(mesh.faces), scene, VelocityFilter.from_scene(scene)))
    qs, commands = acting_states(filters[0][1], 60)
    without = VelocityFilter.from_scene(write_scene("no-ball", robot)).batch(qs, commands).velocity
    near = np.abs(filters[0][2].batch(qs, commands).velocity - without).max(axis=1) > 1e-3
    cases = [calls(safe, (qs[near], commands[near])) for *_, safe in filters[::-1]]
    compare(f"near {filters[1][0]:,} triangles / near {filters[0][0]:,}", *cases)


def env_steps(scene: str, name: str) -> None:
    env, twin = make(scene, None), make(scene, "none")
    arm, other = arm_of(env), arm_of(twin).physics

    def play(same_scene: bool) -> Array:
        """Time the filtered steps, or a plain loop that applies the same torques from the same start."""
        times = []
        for seed in range(4):
            observation, _ = env.reset(seed=seed)
            twin.reset(seed=seed)
            policy = BUILT_IN[("bang-bang", "adversarial")[seed % 2]](arm, np.random.default_rng(seed))
            steps = []
            for _ in range(75):
                taken = timings(env.step, [(policy(observation),)])[0]
                steps.append(
                    (taken, arm.ticks.torque.tolist(), not np.array_equal(arm.ticks.velocity, arm.ticks.command))
                )
            for taken, torques, acting in steps:
                if same_scene:
                    taken = timings(plain_loop, [(other.client.id, other.arm, other.joints, torques)])[0]
                times += [taken] * acting
        return np.array(times)

    ours = functools.partial(play, False)
    compare(f"`env.step`, {name} / plain loop in the same scene", ours, functools.partial(play, True))
    compare("the same / plain loop of the arm alone", ours, PlainArm(URDFS[scene]).steps)


if __name__ == "__main__":
    cover_laws()
    dense_mesh()
    env_steps(TWO_LINK, "two joints")
    env_steps(SIX_DOF, "six joints")
    ball_laws()  # last, since JAX leaves threads behind
    show("Speed", rows)
