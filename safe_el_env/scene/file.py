"""Scene files, and the scenes that ship with the package."""

import difflib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, SceneWarning, unknown
from safe_el_env.formats.description import Description
from safe_el_env.formats.mjcf import read_mjcf
from safe_el_env.formats.mjcf_solids import Solids
from safe_el_env.formats.reading import DATA, locate
from safe_el_env.formats.srdf import disabled_pairs
from safe_el_env.formats.urdf import Urdf
from safe_el_env.formats.xml_files import read_robot_xml
from safe_el_env.scene import obstacles
from safe_el_env.scene.cameras import read_cameras
from safe_el_env.scene.carried import with_carried
from safe_el_env.scene.fixtures import Fixtures, split_off_fixtures
from safe_el_env.scene.hand import with_hand
from safe_el_env.scene.limits import apply_stated_limits, limit_notes
from safe_el_env.scene.model import FLOOR, Obstacle, Placing, Robot, Scene, StatedTask
from safe_el_env.scene.order import surprise
from safe_el_env.scene.poses import read_pose
from safe_el_env.scene.robot import build_robot
from safe_el_env.scene.stated_pairs import idle_pairs, read_pairs
from safe_el_env.scene.table import Table, as_in_toml

FORMATS = (1, 2)
ANY_ARM = "SafeEL/Arm-v0"
BUILT_IN = {
    "SafeEL/TwoLink-v0": "two_link.toml",
    "SafeEL/TwoLinkPaper-v0": "two_link_paper.toml",
    "SafeEL/SixDofPaper-v0": "six_dof_paper.toml",
    "SafeEL/SixDof-v0": "six_dof.toml",
    "SafeEL/SixDof-v1": "six_dof_v1.toml",
    "SafeEL/Clutter-v0": "clutter.toml",
    "SafeEL/Dodge-v0": "dodge.toml",
    "SafeEL/Carry-v0": "carry.toml",
    "SafeEL/PickPlace-v0": "pick_place.toml",
    **{f"SafeEL/{name}-v0": "bench.toml" for name in ("Reach1", "Reach2", "Reach3", "Track1", "Track2")},
    "SafeEL/Track3-v0": "bench_moving.toml",
}
FROM_A_DICT = Path("scene")  # stands for the file in messages, and so paths start from the working directory
SceneSource = str | os.PathLike[str] | Mapping[str, Any]

_TOP_KEYS = ("format", "floor", "touch_floor", "robot", "obstacles", "objects", "filter", "task", "cameras")
_ROBOT_KEYS = (
    "urdf", "mjcf", "max_speed", "active_joints", "locked", "position", "rpy", "package_dirs",
    "max_torque", "tip", "xacro_args", "ignore_pairs", "check_pairs", "srdf", "glb_up", "max_payload",
    "rotor_inertia", "hand", "gripper", "joint_order", "quat_xyzw", "quat_wxyz", "joint_limits", "max_velocity",
    "max_acceleration", "max_jerk", "rotors_in_contact",
)  # fmt: skip
_TASK_KEYS = ("space", "tolerance", "start", "goal", "goals", "waypoints", "object", "target", "target_spread")
_READERS = {
    "obstacle": (obstacles.KEYS, obstacles.read_obstacle),
    "object": (obstacles.OBJECT_KEYS, obstacles.read_object),
}


def built_in_id(source: SceneSource) -> str | None:
    """Return the environment id that `source` is, or None if it is a path or a dict."""
    if isinstance(source, Mapping):
        return None
    if not isinstance(source, str | os.PathLike):
        raise SceneError(f"scene must be the path of a scene file, a dict of its keys, or an id, not {source!r}")
    name = os.fspath(source).removeprefix("safe_el_env:")
    if name == ANY_ARM:
        raise SceneError(f"{ANY_ARM} has no scene of its own; give the path of a scene file")
    if name.lower().startswith("safeel/") and name not in BUILT_IN and not os.path.exists(name):
        raise SceneError(unknown("id", name, BUILT_IN))
    return name if name in BUILT_IN else None


def scene_path(source: SceneSource) -> Path:
    """Return the absolute path of a scene file, or of an id's scene."""
    if isinstance(source, Mapping):
        return FROM_A_DICT
    name = built_in_id(source)
    return DATA / "assets" / BUILT_IN[name] if name else Path(os.path.abspath(os.path.expanduser(source)))


def _read_descriptions(
    table: Table, base: Path, package_dirs: list[Path], soft_limits: bool
) -> tuple[Description, set[frozenset[str]], Solids | None]:
    """Return the URDF or MJCF, the pairs that the MJCF or the SRDF disables, and an MJCF's geoms."""
    values = table.table("xacro_args", None).values
    arguments = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in values.items()}
    unused = set(arguments)

    def find(key: str) -> Path:
        name = table.text(key) or table.refuse(key, f"the path of the robot's {key.upper()}")
        return locate(name, base, package_dirs, f"{table.where}: {key}")

    def read(key: str) -> tuple[Path, Element]:
        return (path := find(key)), read_robot_xml(path, package_dirs, arguments, unused)

    if table.values.keys() >= {"urdf", "mjcf"}:
        raise SceneError(f"{table.where}: give urdf or mjcf, not both")
    solids = None
    if "mjcf" in table.values:
        urdf, disabled, solids = read_mjcf(find("mjcf"))
    else:
        urdf, disabled = Urdf(*read("urdf"), package_dirs, soft_limits, table.text("glb_up", ("y", "z")) or "z"), set()
    if "srdf" in table.values:
        path, root = read("srdf")
        disabled |= disabled_pairs(root, str(path), urdf)
    for name in sorted(unused):
        urdf.notes.append(f"{table.where}: xacro_args: no file takes the argument {name!r}, so it has no effect")
    for folder in package_dirs:
        if not os.path.isdir(folder):
            urdf.notes.append(f"{table.where}: package_dirs: {folder} is not a folder, so it has no effect")
    return urdf, disabled, solids


def _robot(table: Table, urdf: Description, tip: str | None) -> Robot:
    locked, torques = table.table("locked", None), table.table("max_torque", None)
    robot = build_robot(
        urdf, read_pose(table), table.texts("active_joints"), table.texts("joint_order"),
        {joint: locked.number(joint) for joint in locked.values},
        {joint: torques.number(joint, above=0.0) for joint in torques.values}, tip, table.where,
        has_fixtures="mjcf" in table.values,
    )  # fmt: skip
    if "joint_order" not in table.values and (how := surprise(robot, table.texts("active_joints"))):
        urdf.notes.append(
            f"{table.where}: joint vectors are in the URDF's order, {how}: {', '.join(robot.joint_names)}. "
            "Set the order with joint_order, or pass mappings by name"
        )
    return with_hand(robot, table.text("hand"), table.texts("gripper") or [], table.where)


def _things(top: Table, kind: str, path: Path, package_dirs: list[Path], notes: list[str]) -> list[Obstacle]:
    """Read all of a kind: "obstacle" or "object"."""
    if isinstance(top.values.get(f"{kind}s"), dict):
        if path is FROM_A_DICT:
            top.refuse(f"{kind}s", f"a list, with a dict for each {kind}")
        raise SceneError(f"{path}: write [[{kind}s]], with double brackets, before each {kind}")
    keys, read = _READERS[kind]
    tables = (Table(values, f"{path}: {kind} {number}", keys) for number, values in enumerate(top.items(f"{kind}s"), 1))
    folder = path.parent.absolute()
    return [read(table, number, folder, package_dirs, notes) for number, table in enumerate(tables, 1)]


def _rotor_inertia(table: Table, urdf: Description) -> dict[str, float]:
    """Read one number for every joint, or a table of some."""
    joints = [name for name, joint in urdf.joints.items() if joint.kind != "fixed"]
    if not isinstance(table.values.get("rotor_inertia", {}), dict):
        return dict.fromkeys(joints, table.amount("rotor_inertia"))
    stated = table.table("rotor_inertia", joints)
    return {name: stated.amount(name) for name in stated.values}


def _placing(table: Table, robot: Robot, objects: list[Obstacle]) -> Placing | None:
    if not table.values.keys() & {"object", "target", "target_spread"}:
        return None
    if stated := sorted(table.values.keys() & {"space", "goal", "goals", "waypoints"}):
        raise SceneError(f"{table.where}: {stated[0]} is for reaching, and target for placing an object; choose one")
    if not (objects and robot.gripper):
        raise SceneError(f"{table.where}: to place an object, the scene needs [[objects]], and gripper under [robot]")
    name = table.text("object", [each.name for each in objects]) or objects[0].name
    if (spread := table.vector("target_spread", 3, (0, 0, 0))).min() < 0:
        table.refuse("target_spread", "0 or more")
    if not 0 < (table.positive("tolerance") or StatedTask.tolerance) < 1:
        table.refuse("tolerance", "in metres, and under 1")
    return Placing(name, table.vector("target", 3), spread)


def _task(table: Table, robot: Robot, objects: list[Obstacle]) -> StatedTask:
    def configuration(source: Table, key: str) -> Array:
        if isinstance(source.values.get(key), dict):
            by_name = source.table(key, None)
            q = np.array([by_name.number(name) for name in robot.joint_names])
        else:
            q = source.vector(key, len(robot.joint_names))
        if (q < robot.lower).any() or (q > robot.upper).any():
            source.refuse(key, f"within the joint limits, {robot.lower} to {robot.upper}")
        return q

    start, goal = (configuration(table, key) if key in table.values else None for key in ("start", "goal"))
    waypoints, goals = (
        tuple(configuration(Table({key: q}, table.where, None), key) for q in table.items(key))
        for key in ("waypoints", "goals")
    )
    if goals and goal is not None:
        raise SceneError(f"{table.where}: give goal or goals, not both")
    space = table.text("space", ("tip", "joints")) or ("tip" if robot.tip_body else "joints")
    if space == "tip" and not robot.tip_body:
        table.refuse("space", f'"joints" while no active joint moves the tip {robot.tip_link!r}')
    tolerance, placing = table.positive("tolerance") or StatedTask.tolerance, _placing(table, robot, objects)
    return StatedTask(space, tolerance, start, goal, waypoints, bool(table.values), goals, placing)


def load_scene(source: SceneSource, for_shield: bool = False, keeps_jerk: bool = False) -> Scene:
    """Read a scene file, a dict of its keys, or an id's scene. Each repair is also issued as a `SceneWarning`."""
    path = scene_path(source)
    top = Table(as_in_toml(source), str(path), None) if isinstance(source, Mapping) else Table.read(path)
    folder = path.parent.absolute()
    version = top.values.get("format", 1)
    if version not in FORMATS:
        is_later = isinstance(version, int) and version > max(FORMATS)
        top.refuse("format", "1 or 2 (for a later one, upgrade safe-el-env)" if is_later else "the number 1 or 2")
    top = Table(top.values, top.where, _TOP_KEYS)
    table, settings = (
        top.table("robot", _ROBOT_KEYS),
        top.table("filter", ("parameters", "cell", "observer", "steering")),
    )
    package_dirs = [
        Path(os.path.abspath(folder / os.path.expanduser(name.replace("\\", "/"))))
        for name in table.texts("package_dirs") or []
    ]
    urdf, disabled, solids = _read_descriptions(table, folder, package_dirs, soft_limits=version >= 2)
    apply_stated_limits(table, urdf, folder, package_dirs)
    everything, objects = (_things(top, kind, path, package_dirs, urdf.notes) for kind in ("obstacle", "object"))
    held, things = [x for x in everything if x.held_by], [x for x in everything if not x.held_by]
    tip = table.text("tip")
    robot = _robot(table, urdf, next((each.held_by for each in held if each.name == tip), tip))
    robot, fixtures = split_off_fixtures(robot, urdf, solids) if solids else (robot, Fixtures())
    taken = [*(each.name for each in robot.links), *(each.name for each in fixtures.obstacles), *fixtures.parts]
    obstacles.check_names([*everything, *objects], taken, str(path))
    things += fixtures.obstacles
    robot = with_carried(robot, held, tip, str(path))
    known = [*(link.name for link in robot.links), FLOOR, *(thing.name for thing in (*things, *objects))]
    known += [body for body in fixtures.parts if body not in known]

    def may_come_later(name: str) -> bool:
        """Only a shield is given more obstacles, so elsewhere a name that is nearly right is a slip."""
        return name not in robot.frames and (for_shield or not difflib.get_close_matches(name, known, cutoff=0.8))

    ignored = fixtures.spread(read_pairs(table, "ignore_pairs", known, may_come_later))
    checked = fixtures.spread(read_pairs(table, "check_pairs", known, lambda name: False))
    srdf_pairs = frozenset((fixtures.spread(disabled) | fixtures.excused) - ignored - checked)
    scene = Scene(
        path=path,
        robot=robot,
        obstacles=things,
        floor=top.flag("floor", True),
        max_speed=table.positive("max_speed"),
        preset=settings.text("parameters", ("paper_simulation", "paper_experiment")),
        cell=settings.positive("cell"),
        ignore_pairs=ignored | srdf_pairs,
        check_pairs=checked,
        task=_task(top.table("task", _TASK_KEYS), robot, objects),
        notes=[],
        format=int(version),
        srdf_pairs=srdf_pairs,
        pairs_source=" or ".join(key.upper() for key in ("mjcf", "srdf") if key in table.values),
        max_payload=table.amount("max_payload"),
        rotor_inertia=urdf.rotor_inertia | _rotor_inertia(table, urdf),
        observer=settings.flag("observer", version >= 2),
        held=held,
        steers_at_tip=settings.text("steering", ("joints", "tip")) == "tip",
        package_dirs=tuple(package_dirs),
        touch_floor=top.flag("touch_floor", False),
        objects=objects,
        fixtures=tuple(each.name for each in fixtures.obstacles),
        rotors_in_contact=table.flag("rotors_in_contact", False),
        cameras=read_cameras(top, robot),
    )
    if scene.touch_floor and not scene.floor:
        top.refuse("touch_floor", "false while there is no floor")
    if scene.max_payload and not robot.tip_body:
        table.refuse("max_payload", f"0 while no active joint moves the tip {robot.tip_link!r}")
    if scene.preset and scene.max_speed:
        raise SceneError(f"{path}: {scene.preset} fixes the speed; remove max_speed or [filter] parameters")
    if both := scene.ignore_pairs & scene.check_pairs:
        raise SceneError(f"{table.where}: {min(map(sorted, both))} is in both ignore_pairs and check_pairs; choose one")
    for note in (*urdf.notes, *limit_notes(robot, path, keeps_jerk), *idle_pairs(scene, table.where)):
        add_note(scene, note)
    return scene


def add_note(scene: Scene, note: str) -> None:
    """Tell the user of something repaired or assumed."""
    if note not in scene.notes:
        scene.notes.append(note)
        warnings.warn(note, SceneWarning, stacklevel=2)
