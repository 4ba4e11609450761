"""Random MuJoCo models and hostile episodes in them, with a judge of their contacts that owes nothing to the product.

The arms have a few shapes, since each new one takes seconds to cover. All else is drawn for each episode.
"""

import copy
from typing import NamedTuple

import mujoco
import numpy as np

from safe_el_env import MujocoShield

SECONDS, SUCTION = 2.0, 150
LOOSE = 0.01  # m
INTEGRATORS = ["Euler", "RK4", "implicit", "implicitfast", "implicitfast"]
INTEGRATORS += ["discrete"] * hasattr(mujoco.mjtIntegrator, "mjINT_DISCRETE")
FINGERS = "".join(
    f'<body name="hand_{side}" pos="0 {sign * 0.008} 0.06"><joint name="{side}" type="slide" axis="0 {sign} 0" '
    'range="0 0.035" armature="0.1" damping="3"/>'
    '<geom type="box" size="0.01 0.006 0.025" condim="4" friction="2 0.05"/></body>'
    for side, sign in (("left", 1), ("right", -1))
)
PALM = '<geom type="box" size="0.02 0.05 0.015" pos="0 0 0.02"/>'
CUP = '<geom type="box" size="0.035 0.035 0.01" pos="0 0 0.03"/>'


def rod(radius, length, start=0.0):
    return f'<geom type="capsule" size="{radius}" fromto="0 0 {start} 0 0 {length}"/>'


TURRET = ("0 0 0.17", 'axis="0 0 1"', 2.8, '<geom size="0.055"/>')
UPPER, FORE = ("0 0 0", 'axis="0 1 0"', 1.6, rod(0.03, 0.35, 0.03)), ("0 0 0.35", 'axis="0 1 0"', 2.4, rod(0.025, 0.3))
WRIST = ("0 0 0.3", 'axis="0 1 0"', 2.0, rod(0.02, 0.07))
ROLL = "0 0 0.09", 'axis="0 0 1"', 3
# For each link: where it is mounted, its joint, how far that goes each way, and its geoms. Then the start.
ARMS = {
    "with fingers": ([TURRET, UPPER, FORE, WRIST, (*ROLL, PALM + FINGERS)], [0, 0, 0.9, 0.6, 0]),
    "with a cup": ([TURRET, UPPER, FORE, WRIST, (*ROLL, CUP)], [0, -0.2, 0.9, -0.7, 0]),
    "of three joints": ([TURRET, UPPER, (*FORE[:3], FORE[3] + CUP.replace("0 0 0.03", "0 0 0.33"))], [0, -0.3, 0.3]),
    "on a rail": (
        [
            ("0 0 0.3", 'type="slide" axis="1 0 0"', 0.4, '<geom type="box" size="0.05 0.05 0.04"/>'),
            ("0 0 0.1", 'axis="0 0 1"', 2.8, '<geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0"/>'),
            ("0.3 0 0.07", 'axis="0 0 1"', 2.6, '<geom type="capsule" size="0.025" fromto="0 0 0 0.25 0 0"/>'),
            ("0.25 0 0.04", 'axis="0 1 0"', 1.5, CUP),
        ],
        [0, 0.3, 0.5, 0],
    ),
}  # fmt: skip
OTHER_MOUNT = 0.03, -0.02, 0
CORNERS = np.array([[0.08, 0.03, 0], [-0.08, 0.03, 0], [0, -0.03, 0]])


def _arm_xml(rng, arm, compensation, integrator):
    """RK4 takes damping explicitly, and blows up on a light joint that has much of it."""
    armature, damping = rng.choice([0, 0.01, 0.1]), rng.choice([0.02, 0.5, 2])
    damping = min(damping, 50 * armature) if integrator == "RK4" else damping
    friction, links, text = rng.choice([0, 0, 0.3]), ARMS[arm][0], ""
    for k, (place, joint, end, geoms) in enumerate(links):
        name = "hand" if k == len(links) - 1 else f"link{k}"
        text += f"""<body name="{name}" pos="{place}" gravcomp="{int("gravcomp" in compensation)}">
<joint name="j{k}" {joint} range="{-end} {end}" armature="{armature}" damping="{damping}" frictionloss="{friction}"
actuatorgravcomp="{str(compensation == "actuatorgravcomp").lower()}"/>{geoms}"""
    return (
        f'<body name="base"><geom type="cylinder" size="0.07 0.05" pos="0 0 0.05"/>{text}{"</body>" * (len(links) + 1)}'
    )


def _obstacle_xml(rng, k):
    """Those whose names begin with "vase" are avoided."""
    kind, angle, away = rng.choice(["box", "sphere", "capsule", "cylinder"]), rng.uniform(-3, 3), rng.uniform(0.3, 0.6)
    sizes = " ".join(map(str, [*rng.uniform(0.03, 0.1, 1), *rng.uniform(0.03, 0.25, 2)]))
    return f"""<body name="{rng.choice(["vase", "wall"]) if k else "vase"}{k}"
mocap="{str(rng.random() < 0.25).lower()}"
pos="{away * np.cos(angle)} {away * np.sin(angle)} {rng.uniform(0.15, 0.7)}" euler="{rng.normal(0, 0.5)} 0 {angle}">
<geom name="thing{k}" type="{kind}" size="{sizes}" margin="{rng.choice([0, 0, 0.01])}"/></body>"""


def _inertias_and_weights(model, n):
    """Return the least and the greatest inertia that each joint has, and the most that gravity asks of it."""
    data, rng, found = mujoco.MjData(model), np.random.default_rng(0), []
    for q in rng.uniform(*model.jnt_range[:n].T, size=(20, n)):
        data.qpos[:n] = q
        mujoco.mj_forward(model, data)
        rows, inverse = np.eye(model.nv)[:n], np.zeros((n, model.nv))
        mujoco.mj_solveM(model, data, inverse, rows)
        mujoco.mj_mulM(model, data, column := np.zeros(model.nv), rows.sum(axis=0))
        found.append([1 / np.diag(inverse), np.abs(column[:n]), np.abs(data.qfrc_bias[:n])])
    return np.min(found, axis=0)[0], *np.max(found, axis=0)[1:]


class Cell:
    """A model, its hostile controller and its edits. Two with the same seed begin alike."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.arm = list(ARMS)[seed % len(ARMS)]
        self.start, self.n = np.array(ARMS[self.arm][1], float), len(ARMS[self.arm][1])
        while not self._draw():
            pass
        self.edits = sorted((rng.uniform(0, SECONDS), str(kind)) for kind in rng.choice(list(EDITS), rng.integers(4)))

    def _draw(self):
        rng = self.rng
        self.integrator, self.tick = rng.choice(INTEGRATORS), rng.choice([0.001, 0.002, 0.002, 0.004, 0.005])
        self.compensation = rng.choice(["none", "none", "gravcomp", "actuatorgravcomp", "qfrc_applied"])
        self.kind = rng.choice(["position", "position", "velocity", "motor", "torque", "two sets"])
        self.grasp = rng.choice(["none", "weld", "fingers" if self.arm == "with fingers" else "suction"])
        self.law = rng.choice(["smooth", "smooth", "smooth", "standard", "none"])
        self._body = _arm_xml(rng, self.arm, self.compensation, self.integrator)
        self._load_mass = rng.uniform(0.05, 0.2 if self.grasp == "fingers" else 1.0)
        self._drives = self._draw_drives()
        while not self._build():
            pass
        return self.grasp == "none" or self._is_sound()

    def _is_sound(self):
        """Return whether the bare arm keeps its load in place while it sways gently.

        MuJoCo solves constraints without a servo's implicit damping, so some stiff servos shake a weld apart at rest.
        """
        start, self._taken = self.data, None
        for is_swaying in (False, True):  # the first lets the grasp settle
            for tick in range(round(0.3 / self.tick)):
                self.head_for(self.start + is_swaying * 0.03 * np.sin(20 * tick * self.tick), is_gentle=True)
                mujoco.mj_step(self.model, self.data)
                if is_swaying and self.slip() > 0.001:
                    return False
            if not is_swaying:
                start.time, self._taken, self.data = 0, self._corners(), copy.copy(start)
        self.data = start
        return self.room(self.things) > 0.03 and self.is_holding(self.touching()) and not self.forbidden()

    def _corners(self):
        hand, load = self.data.body("hand"), self.data.body("load")
        return (load.xpos - hand.xpos + CORNERS @ load.xmat.reshape(3, 3).T) @ hand.xmat.reshape(3, 3)

    def slip(self):
        """Return how far a corner of the load is from where the hand took it."""
        return np.linalg.norm(self._corners() - self._taken, axis=1).max()

    def __str__(self):
        drawn = self.kind, self.integrator, self.tick, self.compensation, self.grasp, self.law, self.edits
        return f"an arm {self.arm}: {', '.join(map(str, drawn))}"

    def _xml(self, world="", more=""):
        return f"""<mujoco><compiler angle="radian"/><option integrator="{self.integrator}" timestep="{self.tick}"
actuatorgroupdisable="1" cone="elliptic" impratio="10"/>
<worldbody><geom type="plane" size="2 2 1"/>{self._body}{world}</worldbody>{more}</mujoco>"""

    def _draw_drives(self):
        """The actuators can hold the arm and its load, and are as stiff as the integrator can stand."""
        rng, model = self.rng, mujoco.MjModel.from_xml_string(self._xml())
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        light, heavy, weight = _inertias_and_weights(model, self.n)
        levers = np.linspace(0.85, 0.15, self.n)
        load = self._load_mass * (self.grasp != "none") * levers
        self.limit = 1.5 * (weight + 10 * load) + rng.uniform(10, 60) * (heavy + load * levers) + 1
        self.limit = np.maximum(self.limit, rng.choice([0, 0, 50]))
        is_explicit = self.integrator in ("Euler", "RK4") or self.kind in ("motor", "torque")
        self.kv = np.minimum(self.limit * rng.choice([0.3, 1, 5]), 0.2 * light / self.tick if is_explicit else np.inf)
        self.kp = self.kv * rng.choice([5, 10, 20])
        text, on_joint = "", self.compensation == "actuatorgravcomp" or rng.random() < 0.2
        self.limit += SUCTION * levers * (on_joint and self.grasp == "suction")  # MuJoCo counts the pull in that limit
        self.joint_limit, self.gear = self.limit if on_joint else None, rng.choice([1, 1, -2, 50])
        for group in range(2 if self.kind == "two sets" else 1):
            for k, (limit, kv, kp) in enumerate(zip(self.limit / abs(self.gear), self.kv, self.kp)):
                common, squared = f'joint="j{k}" gear="{self.gear}" group="{group}"', self.gear**2
                limited = "" if on_joint else f'forcerange="{-limit} {limit}"'
                if self.kind in ("motor", "torque"):
                    text += f'<motor {common} ctrlrange="{-limit} {limit}"/>'
                elif self.kind == "velocity":
                    text += f'<velocity {common} kv="{kv / squared}" {limited}/>'
                else:
                    text += f'<position {common} kp="{kp / squared / (1 + group)}" kv="{kv / squared}" {limited}/>'
        if self.arm == "with fingers":
            text += "".join(f'<position joint="{x}" kp="3000" forcerange="-100 100"/>' for x in ("left", "right"))
        return text + f'<adhesion body="hand" ctrlrange="0 1" gain="{SUCTION}"/>' * (self.grasp == "suction")

    def _build(self):
        """Draw the obstacles, and put the load in the hand. Return whether the start is clear."""
        world = "".join(_obstacle_xml(self.rng, k) for k in range(4))
        size = "0.1 0.015 0.015" if self.arm == "with fingers" else "0.08 0.05 0.02"
        if self.grasp != "none":
            world += f'<body name="load"><freejoint/><geom type="box" size="{size}" mass="{self._load_mass}"/></body>'
        height = {"with fingers": 0.07, "of three joints": 0.3598}.get(self.arm, 0.0598)
        weld = f'<weld body1="hand" body2="load" relpose="0 0 {height} 1 0 0 0" solref="{2 * self.tick} 1"/>'
        more = f"<actuator>{self._drives}</actuator><equality>{weld * (self.grasp == 'weld')}</equality>"
        self.model = model = mujoco.MjModel.from_xml_string(self._xml(world, more))
        self.data = data = mujoco.MjData(model)
        if self.joint_limit is not None:
            model.jnt_actfrclimited[: self.n], model.jnt_actfrcrange[: self.n] = 1, np.outer(self.joint_limit, [-1, 1])
        data.qpos[: self.n] = self.goal = self.start
        if self.arm == "with fingers":
            data.qpos[self.n : self.n + 2], data.ctrl[-2:] = 0.0128, -0.02 if self.grasp == "fingers" else 0.02
        mujoco.mj_kinematics(model, data)
        if self.grasp != "none":
            hand = data.body("hand")
            data.qpos[-7:] = [*hand.xpos + height * hand.xmat[2::3], *hand.xquat]
        mujoco.mj_kinematics(model, data)
        if self.grasp == "suction":
            data.ctrl[-1] = 1
        self.names = [model.body(body).name for body in model.geom_bodyid]
        self.things = [geom for geom, name in enumerate(self.names) if name[:4] in ("vase", "wall")]
        self.moving = [geom for geom, name in enumerate(self.names) if name[:4] in ("link", "hand", "load")]
        self._spare = mujoco.MjData(model)
        return self.room(self.things) > 0.05

    def room(self, things):
        """Return the least distance from the arm and its load to some geoms."""
        spare = self._spare
        spare.qpos, spare.mocap_pos, spare.mocap_quat = self.data.qpos, self.data.mocap_pos, self.data.mocap_quat
        mujoco.mj_kinematics(self.model, spare)
        return min(mujoco.mj_geomDistance(self.model, spare, a, b, 2, None) for a in self.moving for b in things)

    def is_fair(self, things):
        """Return whether the arm has the room to stop short of some geoms. Nothing could brake for a nearer one."""
        return self.room(things) > 0.03 + 0.15 * np.abs(self.data.qvel[: self.n]).sum()

    def control(self, tick):
        """Head for far goals in turn. A load that has come loose is taken away, as the shield cannot stop that."""
        if tick % round(0.5 / self.tick) == 0:
            self.goal = 1.05 * self.rng.uniform(*self.model.jnt_range[: self.n].T)
        if self.grasp != "none" and self.slip() > LOOSE:
            _let_go(self)
        self.head_for(self.goal)

    def head_for(self, goal, is_gentle=False):
        """Under "torque", that is by pushes of the greatest torque."""
        data, n = self.data, self.n
        error, velocity = goal - data.qpos[:n], data.qvel[:n]
        if self.compensation == "qfrc_applied":
            data.qfrc_applied[:n] = data.qfrc_bias[:n]
        if self.kind in ("motor", "torque"):
            is_smooth = self.kind == "motor" or is_gentle
            torque = self.kp * error - self.kv * velocity if is_smooth else self.limit * np.sign(error)
            data.ctrl[:n] = torque / self.gear
        else:
            target = self.gear * (np.clip(10 * error, -4, 4) if self.kind == "velocity" else goal)
            data.ctrl[: n * (1 + (self.kind == "two sets"))] = np.tile(target, 1 + (self.kind == "two sets"))

    def is_holding(self, touching):
        if self.grasp == "fingers":
            return {frozenset(("load", side)) for side in ("hand_left", "hand_right")} <= touching
        return self.data.eq_active.any() or (self.grasp == "suction" and frozenset(("load", "hand")) in touching)

    def touching(self):
        """Return the pairs of bodies that MuJoCo pushed apart in the last tick."""
        contact = self.data.contact
        return {frozenset((self.names[a], self.names[b])) for a, b in contact.geom[contact.exclude == 0].tolist()}

    def forbidden(self):
        """Return those that the manual forbids."""
        touching, found = self.touching(), set()
        for pair in touching:
            kinds = sorted(name[:4] for name in pair)
            if "load" in kinds:
                is_forbidden = bool({"link", "base", "vase"} & {*kinds}) and self.is_holding(touching)
            else:
                is_forbidden = "link" in kinds or ("hand" in kinds and bool({"vase", "base"} & {*kinds}))
            found |= {pair} if is_forbidden else set()
        return found


def _edit_gains(cell):
    stiffer = cell.rng.uniform(0.5, 1.5) if cell.kind not in ("motor", "torque") else cell.rng.uniform(0.95, 1.3)
    arm = cell.model.actuator_trnid[:, 0] < cell.n
    arm &= cell.model.actuator_trntype == 0
    cell.model.actuator_gainprm[arm] *= stiffer
    cell.model.actuator_biasprm[arm] *= stiffer
    return True


def _edit_masses(cell):
    scales = cell.rng.uniform(0.85, 1.15, cell.model.nbody)
    cell.model.body_mass[:] *= scales
    cell.model.body_inertia[:] *= scales[:, None]
    return True


def _edit_damping(cell):
    cell.model.dof_damping[: cell.n] *= cell.rng.uniform(0.7, 2)
    return True


def _swap_groups(cell):
    cell.model.opt.disableactuator ^= 3 * (cell.kind == "two sets")
    return True


def _let_go(cell):
    """The load is put far away, since what is thrown is no longer the shield's to stop."""
    if cell.grasp != "none":
        cell.data.eq_active[:], cell.data.qpos[-7:], cell.data.qvel[-6:] = 0, (5, 5, 0.03, 1, 0, 0, 0), 0
        cell.grasp = "none"
    return True


def _try(cell, array, row, value, things):
    """Make an edit of the geometry, and take it back unless it is fair."""
    before, array[row] = array[row].copy(), value
    if not (is_fair := cell.is_fair(things)):
        array[row] = before
    return is_fair


def _move_a_thing(cell):
    geom = cell.rng.choice(cell.things)
    body, shift = cell.model.geom_bodyid[geom], cell.rng.normal(0, 0.1, 3)
    mocap = cell.model.body_mocapid[body]
    array, row = (cell.data.mocap_pos, mocap) if mocap >= 0 else (cell.model.body_pos, body)
    return _try(cell, array, row, array[row] + shift, [geom])


def _grow_a_thing(cell):
    geom, model = cell.rng.choice(cell.things), cell.model
    if is_done := _try(cell, model.geom_size, geom, 1.3 * model.geom_size[geom], [geom]):
        model.geom_rbound[geom] *= 1.3
        model.geom_aabb[geom] *= 1.3
        model.bvh_aabb[model.body_bvhadr[model.geom_bodyid[geom]]] *= 1.3
    return is_done


def _move_the_mount(cell):
    """An arm that holds something would be torn from it."""
    return cell.grasp != "none" or _try(cell, cell.model.body_pos, 1, OTHER_MOUNT, cell.things)


EDITS = {
    "gains": _edit_gains, "masses": _edit_masses, "damping": _edit_damping, "groups": _swap_groups, "let go": _let_go,
    "move": _move_a_thing, "grow": _grow_a_thing, "mount": _move_the_mount,
}  # fmt: skip
_shields = {}


class Episode(NamedTuple):
    """`uncounted` says that a tick had a forbidden contact and no cost."""

    touched: set
    uncounted: bool
    lost: bool
    travel: float
    edits: int


def play(seed, active, watch=lambda cell, shield, outcome: None):
    """Play an episode up to its first forbidden contact. Shields are used again, so that the arm is read only once."""
    cell = Cell(seed)
    model, data, pending, key = cell.model, cell.data, list(cell.edits), (cell.arm, cell.law, active, seed % 3 == 0)
    if key in _shields:
        _shields[key].reset(model, data)
    else:
        _shields[key] = MujocoShield(model, data, avoid="vase*", law=str(cell.law), active=active, detour=key[-1])
    shield, lost, travel = _shields[key], False, 0.0
    for tick in range(round(SECONDS / cell.tick)):
        if pending and pending[0][0] <= data.time and tick % 10 == 0 and EDITS[pending[0][1]](cell):
            pending.pop(0)
        cell.control(tick)
        outcome = shield.step()
        watch(cell, shield, outcome)
        lost, travel = lost or outcome["status"] == "lost", travel + cell.tick * np.linalg.norm(data.qvel[: cell.n])
        if touched := data.ncon and cell.forbidden():
            break
    return Episode(
        touched or set(), bool(touched and not outcome["cost"]), lost, travel, len(cell.edits) - len(pending)
    )
