"""`safe-el check`."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

import numpy as np

from safe_el_env.collision.blocking import blocking_report, lost_ranges
from safe_el_env.collision.build.fingers import opens_upwards
from safe_el_env.drives.tuning import note_weak_motors
from safe_el_env.envs.make import make_env
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.reach import Reach
from safe_el_env.laws.choice import choose
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.laws.setup import Setup
from safe_el_env.paper import conditions
from safe_el_env.paper.filter import VelocityFilter
from safe_el_env.paper.raster import rasterize
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.model import Obstacle, Robot
from safe_el_env.viz.tables import aligned

_FORMAT_2 = """This scene has format 1. With format = 2 at its top, it would have rotor inertia and friction,
the disturbance observer, soft joint limits, tight covers, and the law 'smooth+shield'."""


def _section(title: str, table: list[list[str]]) -> None:
    lines = aligned(table).splitlines() if table else ["none"]
    print(f"\n{title}", *(f"  {line}" for line in lines), sep="\n")


def _joints(setup: Setup) -> list[list[str]]:
    robot = setup.robot
    table = [["index", "joint", "range", "velocity limit", "torque limit", "gravity needs", "rotor", "friction"]]
    rows = zip(robot.bodies[1:], setup.tuning.gravity, *setup.tuning.motors)
    in_order = sorted(rows, key=lambda row: (row[0].joint not in robot.joint_names, row[0].source))
    for body, load, limit, rotor, friction in in_order:
        j, leader = body.source, robot.joint_names[body.source]
        span = "continuous" if math.isinf(robot.lower[j]) else f"{robot.lower[j]:.3f} to {robot.upper[j]:.3f}"
        index, span = (str(j), span) if leader == body.joint else ("", f"follows {leader}")
        speed = "none" if math.isinf(robot.max_velocity[j]) else f"{robot.max_velocity[j] * abs(body.ratio):.3g}"
        table.append([index, body.joint, span, speed, f"{limit:.3g}", f"{load:.2f}", f"{rotor:.3g}", f"{friction:.3g}"])
    return table + [["", name, f"locked at {position:g}", *[""] * 5] for name, position in robot.locked.items()]


def _hand(robot: Robot) -> None:
    hand = [link.name for link in robot.links if link.body in robot.hand_bodies()]
    print(f"The hand, which may touch what it carries: {', '.join(hand) or 'none'} (change with hand under [robot])")
    for joint in robot.gripper:
        end = "upper" if opens_upwards(robot, joint) else "lower"
        print(f"The gripper's joint {robot.joint_names[joint]!r} is taken to be open at its {end} limit")


def _lost_ranges(setup: Setup) -> list[list[str]]:
    covers = setup.covers
    if setup.is_tight:
        arm = setup.margins.arm
        covers = setup.margins.apply(setup.parts.covers(with_harmless=True, arm=arm), arm)
    found = lost_ranges(setup.robot, covers.self_pairs())
    return [[joint, f"loses {share:.0%}", f"mostly to {a!r} against {b!r}"] for joint, share, (a, b) in found]


def _whereabouts(obstacle: Obstacle) -> str:
    text = f"at {obstacle.shape.pose[:3, 3].round(4).tolist()}"
    if obstacle.held_by:
        return f"{text} on {obstacle.held_by}"
    if obstacle.path is not None:
        text = f"along {obstacle.path.round(4).tolist()}"
    if obstacle.spread is not None:
        text += f" +- {obstacle.spread.tolist()}"
    if obstacle.uncertainty:
        text += f", give or take {obstacle.uncertainty:g} m"
    return text + (f", at up to {obstacle.max_speed:g} m/s" if obstacle.max_speed else "")


def _obstacles(setup: Setup) -> list[list[str]]:
    scene, table, touchable = setup.scene, [], "the hand may touch it"
    for each in (*scene.obstacles, *scene.held, *scene.objects):
        mesh = each.shape.mesh
        size = " x ".join(f"{side:.3g}" for side in (np.ptp(mesh.vertices, axis=0) if mesh else each.shape.size))
        kind = f"mesh of {len(mesh.faces):,} triangles" if mesh else each.shape.kind
        role = f"a free object of {each.mass:g} kg" if each.mass else touchable * each.touch
        table.append([each.name, kind, f"{size} m", _whereabouts(each), role])
    return table + ([["floor", "plane z = 0", "", "", touchable * scene.touch_floor]] if scene.floor else [])


def _try_a_start(setup: Setup) -> None:
    """Raise if no episode can begin."""
    if setup.scene.task.placing:
        with make_env(own_scene=None, scene=setup.scene.path, safety_filter=False) as env:
            env.reset(seed=0)
    else:
        unused: Any = None  # laying out this task needs no simulation
        Reach(setup, Scenery(setup, 1), unused, unused).begin(np.random.default_rng(0), None, None)


def _conditions(setup: Setup) -> None:
    p, joints = setup.parameters, len(setup.robot.joint_names)
    found = [conditions.gain_condition(p, setup.tuning.inertia_bounds, joints)]
    if setup.default_law in RESHAPING:
        balls = rasterize(setup)
        margins = (balls.margins.min(), balls.margins.max()) if len(balls) else (p.ball_margin, p.ball_margin)
        found += [*conditions.parameter_conditions(p, margins), conditions.basis_condition(p, joints)]
        found += [conditions.distance_condition(p, balls, *setup.robot.span())] if len(balls) else []
    rows = [[c.name, "held" if c.held else "NOT held", f"{c.slack:.3g}", c.meaning] for c in found]
    _section("The paper's conditions", [["condition", "state", "slack", "meaning"], *rows])
    if setup.default_law not in RESHAPING:
        print("  The other conditions concern balls and a basis. 'smooth' has neither, and is not the paper's law.")
    if setup.default_law not in RESHAPING or not all(c.held for c in found):
        print("  So the paper's theorem does not cover this scene. Measure its safety with safe-el evaluate.")


def _payload_cost(setup: Setup) -> None:
    table = [["payload", "command limit (rad/s)", "acceleration (rad/s^2)", "stop from full speed (rad)"]]
    for each in (Setup(dataclasses.replace(setup.scene, max_payload=0.0, notes=[])), setup):
        speed, braking = each.parameters.command_limit, each.max_acceleration
        stop = speed**2 / (2 * braking)
        table.append([f"{each.scene.max_payload:g} kg", f"{speed:.2f}", f"{braking:.1f}", f"{stop:.3f}"])
    _section("What max_payload costs in speed", table)


def _describe(setup: Setup) -> None:
    scene, robot = setup.scene, setup.robot
    print(f"Robot {robot.name!r}: {len(robot.joint_names)} active joints, tip on {robot.tip_link!r}")
    note_weak_motors(scene, setup.dynamics, setup.tuning.motors)
    _hand(robot)
    _section("Joints, in the order of every joint vector (change with joint_order under [robot])", _joints(setup))
    for title, limits in (("Acceleration limits", robot.max_acceleration), ("Jerk limits", robot.max_jerk)):
        if limited := [[name, f"{limit:.4g}"] for name, limit in zip(robot.joint_names, limits) if limit < math.inf]:
            _section(title, limited)
    _section("Link covers", [[x.name, f"{len(spheres)} spheres"] for x, spheres in zip(robot.links, setup.spheres)])
    _section("Obstacles", _obstacles(setup))
    _section(
        "Pairs left out of the barriers and the cost (change with ignore_pairs and check_pairs under [robot])",
        [[a, b, why] for (a, b), why in setup.left_out.items()],
    )
    print("\nPairs that block most", *(f"  {line}" for line in blocking_report(scene, setup.parts)), sep="\n")
    _section("Joints that lose over a tenth of their range to the arm's own links", _lost_ranges(setup))
    _try_a_start(setup)
    origin = scene.preset or f"derived for {setup.tuning.acceleration:.3g} rad/s^2"
    _section(f"Parameters ({origin})", [[k, f"{v:.5g}"] for k, v in dataclasses.asdict(setup.parameters).items()])
    qs = robot.sample(np.random.default_rng(0), 2000)
    admitted = (VelocityFilter.from_setup(setup).batch(qs, 0 * qs).gap >= 0).mean()
    barriers = f"{len(rasterize(setup)):,} balls" if setup.default_law in RESHAPING else "link covers"
    law = choose(setup, None, None).name
    print(f"\nThe default law is {law!r}, on {barriers}. It admits {admitted:.0%} of all configurations.")
    if scene.max_payload:
        _payload_cost(setup)
    if scene.format < 2:
        print(f"\n{_FORMAT_2}")
    _conditions(setup)


def run(arguments: Namespace) -> None:
    setup = Setup(load_scene(arguments.scene, for_shield=True))
    try:
        _describe(setup)
    finally:  # the notes often explain why no start exists
        _section("Notes", [[note] for note in setup.scene.notes])
