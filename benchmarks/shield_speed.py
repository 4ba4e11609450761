"""What the shield and format 2 cost, as ratios within one run. Run it on an idle machine."""

import functools
import itertools
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
from common import (
    ARMS,
    ATTACKS,
    SIX_DOF,
    SIX_DOF_V1,
    acting_states,
    arm_scene,
    limited_scene,
    show,
    timings,
    write_scene,
)
from scipy.spatial import cKDTree
from speed import URDFS, Case, PlainArm, calls, compare, compare_in_turns, rows

from safe_el_env import Shield, VelocityFilter
from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.formats.geometry import join, shape_mesh
from safe_el_env.laws.choice import LawSource
from safe_el_env.laws.shaper import VELOCITY
from safe_el_env.shield.step import NOT_MEASURED

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.streams import smooth_motion

Episode = tuple[Array, list[Array]]
P99 = functools.partial(np.percentile, q=99)


def hostile_episodes(scene: str, count: int, law: str | None = None) -> list[Episode]:
    """Return the start and the actions of some hostile episodes."""
    episodes = []
    with make(scene, law) as env:
        for seed in range(count):
            observation, info = env.reset(seed=seed)
            policy, actions = BUILT_IN[ATTACKS[seed % 4]](arm_of(env), np.random.default_rng(seed)), []
            for _ in range(100):
                actions.append(policy(observation))
                observation = env.step(actions[-1])[0]
            episodes.append((info["q"], actions))
    return episodes


def shield_steps(shield: Shield, episodes: list[Episode], calls_an_action: int) -> Array:
    times = []
    for start, actions in episodes:
        shield.reset(start)
        commands = shield.max_speed * np.repeat(actions, calls_an_action, axis=0)
        times.append(timings(lambda command: shield.step(velocity=command), zip(commands)))
    return np.concatenate(times)


def shield_ticks(shield: Shield, episodes: list[Episode]) -> Array:
    times = []
    for start, actions in episodes:
        shield.reset(start)
        for action in actions:
            times.append(timings(shield._stepper.step, [(VELOCITY, shield.max_speed * action, NOT_MEASURED)] * 12))
    return np.concatenate(times)


def env_steps(scene: str, episodes: int = 12, law: LawSource | None = None, **options: Any) -> tuple[list[Case], Case]:
    """Return the timings of each episode's steps, and of the resets. Every law gets the same actions."""
    env, played = make(scene, law, **options), hostile_episodes(scene, episodes)

    def play(seed: int) -> Array:
        env.reset(seed=seed)
        return timings(env.step, zip(played[seed][1]))

    steps: list[Case] = [functools.partial(play, seed) for seed in range(episodes)]
    return steps, lambda: timings(lambda seed: env.reset(seed=seed), zip(range(30)))


def ticks_and_steps(tick: Case) -> None:
    scene = arm_scene("xArm6")
    shield, episodes = Shield(scene, 1 / 240), hostile_episodes(scene, 8)
    for what, play in (
        ("a shield's tick: shaper, law and check", shield_ticks),
        ("`Shield.step` of one tick, with its Python", functools.partial(shield_steps, calls_an_action=12)),
    ):
        parts: list[Case] = [functools.partial(play, shield, [episode]) for episode in episodes]
        compare_in_turns(f"{what}, median / bare tick", parts, [tick] * len(parts))
        compare_in_turns("the same, p99 / bare tick", parts, [tick] * len(parts), P99)
    safe, states = VelocityFilter.from_scene(scene), acting_states(scene, 12)
    compare("stateless `smooth`, tight covers, median / bare tick", calls(safe, states), tick)
    compare("the same, p99 / bare tick", calls(safe, states), tick, P99)
    (new, resets), (old, _) = env_steps(SIX_DOF_V1), env_steps(SIX_DOF)
    compare_in_turns("a step of `SixDof-v1` / of `SixDof-v0`", new, old)
    compare_in_turns("`reset` of `SixDof-v1` / its step", [resets] * len(new), new)


def passing_streams(tick: Case) -> None:
    """Time `follow` on smooth motions in the clutter, at the steps that it passes."""
    scene, rng = limited_scene("xArm6"), np.random.default_rng(0)
    starts = [start for start, _ in hostile_episodes(scene, 8)]
    for rate in (30, 240):
        shield, motions = Shield(scene, 1 / rate), []
        robot = shield._setup.robot
        for start in starts * 3:
            limits = (robot.lower, robot.upper), robot.max_acceleration, robot.max_velocity
            shield.reset(start)
            motion = smooth_motion(rng, start, *limits, 0.8, 1 / rate)
            motions.append(list(itertools.takewhile(lambda q, s=shield: s.step(follow=q).status == "free", motion)))

        def steps(shield: Shield = shield, motions: list[list[Array]] = motions) -> Array:
            times = []
            for motion in filter(None, motions):
                shield.reset(motion[0])
                times.append(timings(lambda q: shield.step(follow=q), zip(motion)))
            return np.concatenate(times)

        compare(f"a `follow` step that passes, at {rate} Hz, with its Python / bare tick", steps, tick)


def streams_and_chunks() -> None:
    """Time steps at 30 Hz with a stream and without, and chunks of ten positions that are previewed or taken."""
    scene = limited_scene("xArm6")
    episodes, plain, streaming = hostile_episodes(scene, 8), Shield(scene, 1 / 30), Shield(scene, 1 / 30, rate=1000)
    sides = (
        [functools.partial(shield_steps, each, [episode], 1) for episode in episodes] for each in (streaming, plain)
    )
    compare_in_turns("a step at 30 Hz with `rate=1000` / without", *sides)

    def chunks(play: Callable[[Array], object]) -> Array:
        times = []
        for start, actions in episodes:
            plain.reset(start)
            times.append(timings(play, [(start + np.cumsum(actions[:10], axis=0) / 30,)]))
        return np.concatenate(times)

    def follow(chunk: Array) -> object:
        return [plain.step(follow=row) for row in chunk]

    compare("`preview` of ten positions / those ten steps", lambda: chunks(plain.preview), lambda: chunks(follow))


def shield_in_the_open() -> Shield:
    shield = Shield(write_scene("empty", f'format = 2\n[robot]\nurdf = "{ARMS["xArm6"]}"\n'), 1 / 30)
    shield.reset(np.zeros(6))
    return shield


def primitives(rng: np.random.Generator, count: int = 20) -> list[dict[str, Any]]:
    shapes = ({"box": [0.1, 0.2, 0.1]}, {"sphere": 0.1}, {"cylinder": [0.05, 0.3]})
    return [shapes[i % 3] | {"position": rng.uniform(0.4, 1, 3), "rpy": rng.normal(size=3)} for i in range(count)]


def changes(tick: Case) -> None:
    rng, scene, shield = np.random.default_rng(0), arm_scene("xArm6"), shield_in_the_open()
    things = primitives(rng)
    lists = [([each | {"name": f"{k}.{i}"} for i, each in enumerate(things)],) for k in range(5)]
    compare("`set_obstacles`, 20 new primitives / bare tick", lambda: timings(shield.set_obstacles, lists), tick)
    shield.set_obstacles([things[0] | {"name": "cart", "max_speed": 1}])
    shield.step(velocity=np.zeros(6))
    pose = "cart", things[0]["position"], things[0]["rpy"], np.zeros(3)
    compare("`move`, with rpy and velocity / bare tick", lambda: timings(shield.move, [pose] * 500), tick)

    shield.set_obstacles([{"box": [0.2, 0.2, 0.2], "position": [0, 0, 0.4]}])
    inside = [(np.zeros(6), list(rng.uniform(-1, 1, (10, 6))))]
    compare(
        "a step of 8 ticks with a box inside the arm / bare tick",
        functools.partial(shield_steps, shield, inside, 1),
        tick,
    )

    shield.set_obstacles([])
    meshed = Shield(scene, 1 / 30)
    mesh = join([shape_mesh(each.shape) for each in meshed._setup.scene.obstacles])
    many = np.array(trimesh.sample.sample_surface(trimesh.Trimesh(mesh.vertices, mesh.faces), 10**6, seed=0)[0])
    few, large = (functools.partial(timings, shield.set_points, [(many[:count],)]) for count in (10**5, 10**6))
    compare("`set_points`, 100,000 points / `cKDTree`", few, lambda: timings(cKDTree, [(many[: 10**5],)]))
    compare("a million points / 100,000", large, few)
    shield.set_points(many[: 10**5])
    steps = [functools.partial(shield_steps, each, hostile_episodes(scene, 8), 1) for each in (shield, meshed)]
    compare("a step among those points / among their meshes", *steps)
    compare("the same, mean / median", *steps, np.mean)


def camera_frames() -> None:
    """Time the example's camera at full size. The tree gets only the pixels that saw something, which favours it."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "depth_camera.py"))
    rng, shield, q = np.random.default_rng(0), example["shield"], example["HOME"]
    example["add_clutter"](rng), example["put_arm"](q), shield.reset(q)
    images = [(example["depth_image"](rng, 640, 480),) for _ in range(3)]
    take = functools.partial(shield.set_points, padding=0.035, at=q, camera=example["CAMERA"], min_neighbours=3)
    seen = [(image[image.any(axis=2)],) for (image,) in images]
    compare("a 640 by 480 frame / `cKDTree`", lambda: timings(take, images), lambda: timings(cKDTree, seen))


if __name__ == "__main__":
    tick = PlainArm(URDFS["xArm6"]).ticks
    ticks_and_steps(tick)
    passing_streams(tick)
    streams_and_chunks()
    changes(tick)
    camera_frames()
    show("The shield", rows)
