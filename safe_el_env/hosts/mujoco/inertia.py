"""The arms' inertia matrix as MuJoCo has just worked it out, with what they carry added to it."""

from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import ZERO, Vec, cross, dot, sub, unrotate, vec
from safe_el_env.formats.mjcf_joints import joint_kind
from safe_el_env.formats.mjcf_model import Model, ancestry, library

AXIS = record_type(joint="i8", slides="i8")


class Inertia(NamedTuple):
    """Views of MuJoCo's own arrays, and what is gathered from them.

    Attributes:
        stored: MuJoCo's sparse matrix, in which `places` has the index for each two joints of the arms, or -1.
        loads: The carried bodies. For each, `moves` has 1 for the joints that move it, and `dofs` where its free
            joint's forces begin, or -1.
        matrix: The arms' dense matrix, and `of_loads` what the loads add to it.
        weight: The torque that holds the loads against all but their contacts: gravity, and a cup's pull.
    """

    stored: Array
    places: Array
    axes: Array
    loads: Array
    moves: Array
    dofs: Array
    xaxis: Array
    xanchor: Array
    xipos: Array
    ximat: Array
    body_mass: Array
    body_inertia: Array
    xpos: Array
    xmat: Array
    qfrc_smooth: Array
    matrix: Array
    of_loads: Array
    weight: Array


@inlined
def _motion(inertia: Inertia, j: int, point: Array, frame: Array) -> tuple[Vec, Vec]:
    """Return how joint j moves a point in the world, and how it turns a frame about that frame's own axes."""
    joint = inertia.axes[j].joint
    axis = vec(inertia.xaxis[joint])
    if inertia.axes[j].slides:
        return axis, ZERO
    lever = sub(vec(point), vec(inertia.xanchor[joint]))
    return cross(axis, lever), unrotate((vec(frame), vec(frame[3:]), vec(frame[6:])), axis)


@kernel
def gather(inertia: Inertia) -> None:
    """Fill in the last three. MuJoCo has a load as a free body, so the arms feel it only through constraints."""
    n, added = len(inertia.axes), inertia.of_loads
    for i in range(n):
        inertia.weight[i] = 0.0
        for j in range(n):
            inertia.matrix[i, j] = inertia.stored[inertia.places[i, j]] if inertia.places[i, j] >= 0 else 0.0
            added[i, j] = 0.0
    for k in range(len(inertia.loads)):
        body = inertia.loads[k]
        mass, moments = inertia.body_mass[body], inertia.body_inertia[body]
        for i in range(n):
            if inertia.moves[k, i]:
                shift, spin = _motion(inertia, i, inertia.xipos[body], inertia.ximat[body])
                momentum = moments[0] * spin[0], moments[1] * spin[1], moments[2] * spin[2]
                for j in range(n):
                    other_shift, other_spin = _motion(inertia, j, inertia.xipos[body], inertia.ximat[body])
                    added[i, j] += inertia.moves[k, j] * (mass * dot(shift, other_shift) + dot(momentum, other_spin))
            if inertia.moves[k, i] and inertia.dofs[k] >= 0:
                shift, spin = _motion(inertia, i, inertia.xpos[body], inertia.xmat[body])
                forces = inertia.qfrc_smooth[inertia.dofs[k] :]
                inertia.weight[i] -= dot(shift, vec(forces)) + dot(spin, vec(forces[3:]))


def find_layout(model: Model, spare: Any, joints: list[int]) -> tuple[str, Array]:
    """Return the array of the data in which this release keeps the matrix, and `places`. It spoils `spare`.

    Releases differ in both. So each array is filled with its own indices, and MuJoCo is asked for the columns.
    """
    dofs, column = model.jnt_dofadr[joints], np.zeros(model.nv)
    names = [name for name in ("M", "qM") if hasattr(spare, name)]
    for name in names:
        for each in names:
            getattr(spare, each)[:] = (each == name) * (1 + np.arange(len(getattr(spare, each))))
        places = []
        for dof in dofs:
            library().mj_mulM(model, spare, column, 1.0 * (np.arange(model.nv) == dof))
            places.append(column[dofs] - 1)
        if (np.diag(places) >= 0).all():
            return name, np.array(places, dtype=np.int64)
    raise RuntimeError(f"cannot find the inertia matrix of MuJoCo {library().__version__}; use an earlier release")


def new_inertia(
    model: Model, data: Any, joints: list[int], layout: tuple[str, Array], holders: dict[int, int]
) -> Inertia:
    """`holders` gives the link that carries each body."""
    n, axes = len(joints), np.array([(joint, joint_kind(model, joint) == "slide") for joint in joints], dtype=AXIS)
    moves = [np.isin(model.jnt_bodyid[joints], ancestry(model, link)) for link in holders.values()]
    loads = np.array(list(holders), dtype=np.int64)
    dofs = np.where(model.body_rootid[loads] == loads, model.body_dofadr[loads], -1).astype(np.int64)
    return Inertia(
        getattr(data, layout[0]), layout[1], axes, loads, np.array(moves, dtype=float).reshape(-1, n), dofs, data.xaxis,
        data.xanchor, data.xipos, data.ximat, model.body_mass, model.body_inertia, data.xpos, data.xmat,
        data.qfrc_smooth, np.zeros((n, n)), np.zeros((n, n)), np.zeros(n),
    )  # fmt: skip
