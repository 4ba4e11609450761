"""The active half of `MujocoShield`: it covers the robot, tells the guard of the model, and follows its edits."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.base.files import digest, log
from safe_el_env.collision.build.carried import ready_kernels
from safe_el_env.formats.mjcf_model import Model, library, name_of, word
from safe_el_env.hosts.mujoco.actuators import read_actuators, usual_deceleration
from safe_el_env.hosts.mujoco.anatomy import WHERE, Anatomy
from safe_el_env.hosts.mujoco.arms import arm_scene, fingerprints
from safe_el_env.hosts.mujoco.forces import Actuators
from safe_el_env.hosts.mujoco.inertia import find_layout, new_inertia
from safe_el_env.hosts.mujoco.judge import find_contacts, pose_the_same
from safe_el_env.hosts.mujoco.links import Links
from safe_el_env.hosts.mujoco.options import Options, Velocities
from safe_el_env.hosts.mujoco.play import MOST_PLAY, MOST_SHIFT, Play
from safe_el_env.hosts.mujoco.standout import Standout
from safe_el_env.hosts.mujoco.steering import Steering
from safe_el_env.hosts.mujoco.things import Shelf, Things
from safe_el_env.hosts.mujoco.ticks import LONGEST_STOP
from safe_el_env.hosts.mujoco.unfolding import Unfolding
from safe_el_env.laws.choice import choose
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.model import Robot
from safe_el_env.shield.head_start import head_start
from safe_el_env.shield.holding import names_of
from safe_el_env.shield.step import Stepper
from safe_el_env.shield.watch import EXACT


class Simulation(NamedTuple):
    """A running model, and what its parts are taken for. `spare` is other data of it, for questions to MuJoCo."""

    model: Model
    data: Any
    spare: Any
    anatomy: Anatomy
    links: Links

    def solve(self) -> Any:
        """Return the spare data, with the positions and the contacts of the present state."""
        find_contacts(self.model, self.data, self.spare)
        return self.spare


def _with_velocities(robot: Robot, stated: Velocities | None) -> Robot:
    names = robot.joint_names
    limits = dict(stated) if isinstance(stated, dict) else dict.fromkeys(names, stated or math.inf)
    for name in limits.keys() - set(names):
        raise SceneError(f"max_velocity: {unknown('joint', name, names)}")
    return replace(robot, max_velocity=np.array([limits.get(name, math.inf) for name in names]))


def _refuse_what_cannot_be_taken_back(model: Model) -> None:
    mujoco, options = library(), model.opt
    if options.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)):
        raise SceneError(f'{WHERE} lets bodies sleep, and they would sleep through the brake; set sleep="disable"')
    if word("mjtIntegrator", options.integrator) == "rk4" and mujoco.get_mjcb_control():
        raise SceneError(f"{WHERE}: with RK4, a control callback would overrule the shield; use another integrator")


class _Covered(NamedTuple):
    """A robot that was covered, with its two `fingerprints`. `play` measures against it."""

    structure: str
    geometry: str
    setup: Setup
    play: Play


class Workshop:
    """Lasts from episode to episode, so that what has not changed keeps its covers. It holds on to no model.

    An edited robot is covered anew. But if it is edited yet again by the next reading, it is taken to be randomised,
    and gets the covers that it had before those edits, with play.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.shelf, self._geometry = options, Shelf(), ""
        self._latest: _Covered | None = None
        self._unedited: _Covered | None = None
        self._setup: tuple[_Covered, str, Setup] | None = None

    def _serves(self, simulation: Simulation, covered: _Covered, structure: str) -> bool:
        if structure != covered.structure:
            return False
        measured = covered.play.measure(simulation.model, simulation.spare)
        return bool(measured.max() <= (MOST_PLAY if measured[:, :-1].max() > 1e-9 else MOST_SHIFT))

    def _covers_for(self, simulation: Simulation, structure: str, geometry: str) -> _Covered | None:
        unedited, has_changed = self._unedited, geometry != self._geometry
        for covered in (self._latest, unedited):
            if covered and covered.geometry == geometry:
                return covered
        return unedited if unedited and has_changed and self._serves(simulation, unedited, structure) else None

    def setup_for(self, simulation: Simulation, motors: Actuators, layout: tuple[str, Array]) -> tuple[Setup, Play]:
        """The robot's covers follow from its geometry, and the law's parameters from what its actuators give."""
        (model, _, spare, anatomy, links), options = simulation, self.options
        masses = model.body_mass, model.body_inertia, model.body_ipos, model.body_gravcomp, model.dof_armature
        drives = digest(motors[:4], masses, model.opt.gravity, model.jnt_stiffness)
        structure, geometry = fingerprints(model, anatomy, links)
        covered = self._covers_for(simulation, structure, geometry)
        if self._setup and self._setup[0] is covered and self._setup[1] == drives:
            setup = self._setup[2]
        else:
            usual = options.max_acceleration or usual_deceleration(model, anatomy.joints, layout)
            scene = covered.setup.scene if covered else arm_scene(model, anatomy, links, options.only_avoid)
            robot, speed = _with_velocities(scene.robot, options.max_velocity), math.sqrt(2 * usual * LONGEST_STOP)
            setup = Setup(replace(scene, robot=robot, max_speed=speed), None, usual, options.margin, has_motors=False)
            if covered:
                setup.tight_parts, setup.margins = covered.setup.tight_parts, covered.setup.margins
        play = Play(model, spare, anatomy.joints, links)
        if covered is None:
            covered = _Covered(structure, geometry, setup, play)
            self._unedited, self._latest = self._latest, covered
        self._setup, self._geometry = (covered, drives, setup), geometry
        return setup, play.fresh() if covered.geometry == geometry else covered.play.fresh()


class Guarding:
    """Guards a simulation from its present state, until an edit of the model needs another.

    `was_edited` says that the robot has been edited before in this episode.
    """

    def __init__(self, simulation: Simulation, workshop: Workshop, holders: dict[int, int], was_edited: bool) -> None:
        (model, data, spare, anatomy, links), options = simulation, workshop.options
        _refuse_what_cannot_be_taken_back(model)
        self._simulation, self._was_edited, self.holders = simulation, was_edited, dict[int, int]()
        self._layout = find_layout(model, spare, anatomy.joints)
        self._robot_bodies = [*anatomy.base_bodies, *anatomy.moving(model)]
        self._offsets = np.c_[model.body_pos, model.body_quat][self._robot_bodies]
        motors = read_actuators(model, data, anatomy.joints)
        setup, self.play = workshop.setup_for(simulation, motors, self._layout)
        if options.detour and not setup.scene.steers_at_tip:
            raise SceneError(f"{WHERE}: a detour leads one hand round an obstacle, so detour=True needs a single arm")
        with head_start():
            stepper = Stepper(setup, choose(setup, options.law, True, options.detour), motors.dt, EXACT)
            ready_kernels()
        self.setup, self._stepper = setup, stepper
        if self.play.keep(self.play.measure(model, spare)):
            stepper.world.set_play(self.play)
        solved = simulation.solve()
        self._things = Things(model, solved, anatomy, links, options.only_avoid, stepper, workshop.shelf)
        inertia = new_inertia(model, data, anatomy.joints, self._layout, {})
        self.steering = Steering(model, data, motors, inertia, stepper, self._things.landing, options)
        self._unfolding, self.standout = Unfolding(stepper), Standout(model, anatomy.swept)
        self._has_warned = False
        self._names: dict[tuple[int, int], tuple[str, ...]] = {}
        self._named_for: object = None
        self.look(solved, holders)

    def look(self, data: Any, holders: dict[int, int]) -> None:
        """Follow what has moved, in some data whose positions MuJoCo has worked out."""
        self._things.look(data, holders)
        self._unfolding.look()
        self.standout.look(data)
        if holders != self.holders:
            model, own, _, anatomy, _ = self._simulation
            self.holders = holders
            self.steering.set_inertia(new_inertia(model, own, anatomy.joints, self._layout, holders))

    def has_lost_a_finger(self) -> bool:
        """Return whether the fingers' standout and the arms' stray use up the margin. The first time, log that.

        The arms do not brake for it, since only a move of theirs can free a finger that is wedged.
        """
        distance, stray = self.standout.distance, self.steering.stray
        is_lost = distance + stray > self._stepper.guard.margins.margin
        if is_lost and not self._has_warned:
            name, self._has_warned = name_of(self._simulation.model, "body", self.standout.body), True
            message = "the shield is lost: the finger %r is forced %.1f mm out of its range, and the arm strays %.1f mm"
            log.warning(message, name, 1000 * distance, 1000 * stray)
        return is_lost

    def is_inside_play(self) -> bool:
        """Inside a margin, only the covers come no nearer. With play they are not where the links are, which might."""
        guard = self._stepper.guard
        return self.play.most > 0 and min(guard.checker.gaps(guard.q, 0.0), default=0.0) < 0

    def follow_drives(self) -> None:
        model, data, _, anatomy, _ = self._simulation
        self.steering.set_motors(read_actuators(model, data, anatomy.joints))

    def follow_places(self) -> bool:
        """Return False if the robot must be covered anew: for a single edit, or one that play cannot allow for."""
        model, data, spare, _, _ = self._simulation
        measured, offsets = self.play.measure(model, spare), np.c_[model.body_pos, model.body_quat][self._robot_bodies]
        is_jitter = self._was_edited or self.play.most > 0 or (offsets != self._offsets).any(axis=1).sum() > 1
        if measured.max() > (MOST_PLAY if is_jitter else 1e-9):
            return False
        is_first = not (self._was_edited or self.play.most > 0)
        if self.play.keep(measured):
            self._stepper.world.set_play(self.play)
            if is_first and self.is_inside_play():
                return False
        pose_the_same(model, data, spare)
        self._things.read(spare)
        return True

    def held_by(self) -> tuple[str, ...]:
        """Return the link and the thing that held the last tick back, which was steered. A limit has no names."""
        covers, (k, leaf) = self._stepper.guard.covers, self._stepper.holder()
        if k < 0 and self.steering.is_landing:
            covers, (k, leaf) = self._things.hands.covers, self._things.hands.sweep.blocker.tolist()
        if covers is not self._named_for:
            self._named_for, self._names = covers, {}
        if k >= 0 and (k, leaf) not in self._names:
            self._names[k, leaf] = tuple(map(self._body_name, names_of(covers, k, leaf)))
        return self._names.get((k, leaf), ())

    def _body_name(self, name: str) -> str:
        bodies = self._things.bodies | {link.name: link.body for link in self._simulation.links.solids}
        return name_of(self._simulation.model, "body", bodies[name]) if name in bodies else "an earlier version"
