"""MuJoCo itself, which is an extra, and the names and poses of a model that it has compiled."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, missing_extra
from safe_el_env.formats.mjcf_encoding import not_utf8, refuse_wide_text
from safe_el_env.formats.reading import MAX_TEXT_BYTES, read_bytes

Model = Any  # a mujoco.MjModel


@functools.cache
def library() -> Any:
    """Return the module `mujoco`. Nothing imports it until it is needed."""
    try:
        import mujoco
    except ImportError as error:
        raise SceneError(missing_extra("MuJoCo", "mujoco")) from error
    return mujoco


@functools.cache
def _words(enum: str) -> dict[int, str]:
    members = getattr(library(), enum).__members__
    return {int(value): name.partition("_")[2].lower() for name, value in members.items()}


def word(enum: str, value: int) -> str:
    """Return what one of MuJoCo's constants stands for, such as "hinge" for mjJNT_HINGE of "mjtJoint"."""
    return _words(enum).get(int(value), str(value))


def is_disabled(model: Model, flag: str) -> bool:
    return bool(model.opt.disableflags & int(getattr(library().mjtDisableBit, f"mjDSBL_{flag.upper()}")))


def name_of(model: Model, kind: str, index: int) -> str:
    """Return the name of a "body", "joint", "geom", "actuator" or "equality". One that has none gets its number."""
    mujoco = library()
    return mujoco.mj_id2name(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}"), index) or f"{kind} {index}"


def pose_of(position: Array, quat_wxyz: Array) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_quat(np.roll(quat_wxyz, -1)).as_matrix(), position
    return pose


def body_pose(data: Any, body: int) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = data.xmat[body].reshape(3, 3), data.xpos[body]
    return pose


def joints_of(model: Model, body: int) -> list[int]:
    return list(range(model.body_jntadr[body], model.body_jntadr[body] + model.body_jntnum[body]))


def ancestry(model: Model, body: int) -> list[int]:
    """Return a body, its parent, and so on up to the world."""
    return [int(body), *ancestry(model, model.body_parentid[body])] if body else [0]


def subtree(model: Model, body: int) -> list[int]:
    """Return a body and all beyond it, parents first."""
    found = {int(body): None}
    for other, parent in enumerate(model.body_parentid.tolist()):
        if other and parent in found:
            found[other] = None
    return list(found)


def compile_mjcf(path: Path) -> Model:
    """Have MuJoCo read a file, with its includes, defaults and meshes."""
    read_bytes(path, MAX_TEXT_BYTES)  # for its refusals
    refuse_wide_text(path)
    mujoco = library()
    try:
        return mujoco.MjModel.from_xml_path(str(path))
    except UnicodeDecodeError as error:
        raise not_utf8(path, error) from None
    except (ValueError, mujoco.FatalError) as error:
        raise SceneError(f"{path}: MuJoCo cannot compile it: {' '.join(str(error).split())}") from None
