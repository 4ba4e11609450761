"""The shield inside a step of MuJoCo. It reads the robot and its surroundings from the running model."""

import warnings
from typing import Any, TypedDict

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneWarning
from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.formats.mjcf_model import Model, library, name_of
from safe_el_env.hosts.mujoco.anatomy import WHERE, check_loops, find_anatomy
from safe_el_env.hosts.mujoco.doubts import doubts
from safe_el_env.hosts.mujoco.edits import DRIVES, EQUALITIES, PLACES, STRUCTURE, Edits
from safe_el_env.hosts.mujoco.guarding import Guarding, Simulation, Workshop
from safe_el_env.hosts.mujoco.judge import Judge, Tally, pose_the_same
from safe_el_env.hosts.mujoco.links import find_links
from safe_el_env.hosts.mujoco.options import Names, Options, Velocities
from safe_el_env.hosts.mujoco.steering import Diverged, Step
from safe_el_env.hosts.mujoco.summary import summary
from safe_el_env.laws.choice import LawSource
from safe_el_env.scene.model import BEYOND_LIMITS
from safe_el_env.shield.codes import FREE, LOST, STATUSES

LOOK = 0.01  # s between two looks at what is loose or carried


class Outcome(TypedDict):
    """`cost` is 1.0 if MuJoCo found a forbidden contact, and else 0.0."""

    cost: float
    intervened: bool
    status: str


def outcome(is_costly: bool, status: int) -> Outcome:
    return {"cost": 1.0 if is_costly else 0.0, "intervened": status != FREE, "status": STATUSES[status]}


class MujocoShield:
    """Steps a MuJoCo simulation, and changes the arms' controls only where it must. docs/mujoco.md is its manual.

    Args:
        avoid: Bodies that no part of an arm, and nothing that it holds, may touch. Names may have wildcards.
        joints: The arms' joints, without the fingers'. By default they are found.
        hand: The body of each hand. It, and all beyond it, may touch what is fixed. By default it is found.
        margin: How far, in metres, the arms are kept from all that they may not touch.
        law: What steers them: "smooth", "standard", "none" or a callable.
        max_acceleration: How hard they can brake, as a norm. By default that is worked out anew at every tick.
        active: If False, it changes nothing, and only judges the contacts.
        only_avoid: Guard against the avoided bodies alone, and count only those in the cost.
        max_velocity: A limit for each joint of the arms: one number, or a mapping by name.
        detour: At a stall, lead the hand round what blocks it.

    Attributes:
        held_by: The names of the link and the thing that held the last step back, or ().
    """

    model: Model
    data: Any
    held_by: tuple[str, ...]
    _simulation: Simulation

    def __init__(
        self, model: Model, data: Any, avoid: Names | None = None, *, joints: Names | None = None,
        hand: Names | None = None, margin: float = DEFAULT_MARGIN, law: LawSource = "smooth",
        max_acceleration: float | None = None, active: bool = True, only_avoid: bool = False,
        max_velocity: Velocities | None = None, detour: bool = False,
    ) -> None:  # fmt: skip
        self._options = Options.checked(
            avoid, joints, hand, margin, law, max_acceleration, active, only_avoid, max_velocity, detour
        )
        self._mujoco, self._workshop, self._warned = library(), Workshop(self._options), set[str]()
        self.reset(model, data)

    def reset(self, model: Model | None = None, data: Any = None) -> None:
        """Begin an episode, from the state and the model as they are now. Give both if they have been made anew."""
        self._was_edited = False
        self.go_on(Tally(), model, data)
        if self._guarding:
            q = self.data.qpos[self.model.jnt_qposadr[self._simulation.anatomy.joints]]
            self._is_ready = False
            self._guarding.setup.robot.check_within_limits(q, "the state", BEYOND_LIMITS)
            self._is_ready = True

    def go_on(self, tally: Tally, model: Model | None = None, data: Any = None) -> None:
        """Read the model and the state anew, within the episode of a tally."""
        if model is not None or data is not None:
            self._check(model, data)
            self.model, self.data, self._spare = model, data, self._mujoco.MjData(model)
        model, data, spare, options = self.model, self.data, self._spare, self._options
        self._guarding: Guarding | None = None
        self._is_ready, self.tally, self.held_by = False, tally, ()
        anatomy = find_anatomy(model, data, options.joints, options.hand, options.avoid)
        spare.mocap_pos[:], spare.mocap_quat[:] = data.mocap_pos, data.mocap_quat
        self._simulation = simulation = Simulation(model, data, spare, anatomy, find_links(model, spare, anatomy))
        self._judge = Judge(model, data, simulation.solve(), anatomy, simulation.links, options.only_avoid, tally)
        if options.active:
            self._guarding = Guarding(simulation, self._workshop, self._judge.grasps.holders, self._was_edited)
            if self._guarding.is_inside_play():  # a robot that is read twice alike gets its own covers
                self._guarding = Guarding(simulation, self._workshop, self._judge.grasps.holders, self._was_edited)
        self._warn()
        self._edits, self._ticks_a_look, self._ticks = Edits(model, data), max(round(LOOK / model.opt.timestep), 1), 0
        self._is_ready = True

    def _warn(self) -> None:
        found = list(doubts(self.model, self.data, self._simulation.anatomy))
        for a, b in self._guarding.setup.tight_parts.arm.touching if self._guarding else ():
            found.append(f"{a!r} and {b!r} touch in every pose, so they are not kept apart")
        self._notes = [f"{WHERE}: {doubt}" for doubt in found]
        for note in (each for each in self._notes if each not in self._warned):
            warnings.warn(note, SceneWarning, stacklevel=5)
            self._warned.add(note)

    def _check(self, model: Model, data: Any) -> None:
        mujoco = self._mujoco
        if not (isinstance(model, mujoco.MjModel) and isinstance(data, mujoco.MjData)):
            got = " and ".join(type(each).__name__ for each in (model, data))
            raise TypeError(f"expected a mujoco.MjModel and its MjData, not {got}; for an environment, use ShieldedEnv")
        if (len(data.qpos), len(data.ctrl), len(data.geom_xpos)) != (model.nq, model.nu, model.ngeom):
            raise ValueError("the data were made for another model")

    def has_been_set(self) -> bool:
        """Return whether an arm's position or velocity has been set since the last `step` or `reset`."""
        return self._is_ready and self._guarding is not None and not self._guarding.steering.is_where_it_was()

    def step(self) -> Outcome:
        """Take one step of the physics, in place of `mujoco.mj_step(model, data)`."""
        if self.has_been_set():
            raise RuntimeError("an arm's position or velocity has been set since the last step; call reset() after it")
        self.held_by = ()
        is_costly, status = self.tick(self._mujoco.mj_step, self._mujoco.mj_step2)
        return outcome(self.judge_pose() or is_costly, status)

    def _follow(self, edits: list[int]) -> bool:
        """Follow some kinds of edit. Return False if that takes reading the model anew."""
        (model, data, spare, anatomy, links), guarding = self._simulation, self._guarding
        if STRUCTURE in edits or (PLACES in edits and find_links(model, spare, anatomy) != links):
            return False
        if EQUALITIES in edits:
            check_loops(model, data, list(anatomy.bases), anatomy.links)
            self._warn()
        self._judge.grasps.read_model()
        if guarding and DRIVES in edits:
            guarding.follow_drives()
        if guarding and PLACES in edits and not guarding.follow_places():
            self._was_edited = True
            return False
        return True

    def tick(self, step: Step, finish: Step) -> tuple[bool, int]:
        """Take a tick as `Steering.tick` does. Return whether it costs, and its status.

        Whatever is left half done by an error, or by Ctrl-C, is begun anew at the next tick.
        """
        was_ready, self._is_ready = self._is_ready, False
        if not was_ready or ((edits := self._edits.news()) and not self._follow(edits)):
            if not (np.isfinite(self.data.qpos).all() and np.isfinite(self.data.qvel).all()):
                step(self.model, self.data)
                return False, LOST if self._options.active else FREE
            self.go_on(self.tally)
            self._is_ready = False
        guarding, judge, status = self._guarding, self._judge, FREE
        if guarding is None:
            step(self.model, self.data)
        else:
            try:
                status = guarding.steering.tick(step, finish)
            except Diverged:
                return judge.judge_tick(), LOST
            if status != FREE:
                self.held_by = guarding.held_by() or self.held_by
                self.tally.stray = max(self.tally.stray, guarding.steering.stray)
            if status != LOST and guarding.standout.distance > 0 and guarding.has_lost_a_finger():
                status = LOST
        is_costly, is_due = judge.judge_tick(), self._ticks % self._ticks_a_look == 0
        if is_due:
            judge.look()
        if guarding and (is_due or judge.grasps.holders != guarding.holders):
            guarding.look(self.data, judge.grasps.holders)
        self._ticks += 1
        self._is_ready = True
        return is_costly, status

    def judge_pose(self) -> bool:
        """Return whether the last tick has ended in a forbidden contact, which MuJoCo would list only in the next."""
        return self._is_ready and self._judge.judge_pose()

    @property
    def joint_names(self) -> list[str]:
        """The joints of the arms, which the shield may drive."""
        return [name_of(self.model, "joint", joint) for joint in self._simulation.anatomy.joints]

    @property
    def contacts(self) -> list[tuple[str, str]]:
        """The names of each two bodies that have made a forbidden contact since the reset."""
        return sorted(self.tally.forbidden)

    @property
    def disturbed(self) -> dict[str, float]:
        """For each avoided body, the furthest that any point of it has moved since the reset, in metres."""
        if self._is_ready and self.tally.starts:
            pose_the_same(self.model, self.data, self._spare)
            self._judge.measure(self._spare)
        return dict(self.tally.disturbed)

    @property
    def stray(self) -> float:
        """A bound on how far, in metres, any point of the arms has been from the proved path since the reset."""
        return self.tally.stray

    @property
    def controls(self) -> Array:
        """The controls with which the last tick was taken. `data.ctrl` keeps those that were asked for."""
        applied = self._guarding.steering.applied if self._guarding else None
        return (self.data.ctrl if applied is None else applied).copy()

    def __str__(self) -> str:
        return summary(self._simulation, self._options, self._judge.grasps.held, self._guarding, self._notes)
