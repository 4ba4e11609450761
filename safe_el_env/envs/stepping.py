"""The one way in which an arm takes a step.

    action -> command -> ticks of: scenery -> outer loop -> inner loop -> plant; then judge -> task -> observation

Each function here only calls others. If they are all compiled, the whole step is one compiled call. If one is not,
such as a user's law or a tick of PyBullet, the functions above it run as Python, and the rest stay compiled. A task
in Python comes after the compiled call, so that it holds up nothing else.
"""

from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import is_compiled
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry, join
from safe_el_env.drives.tuning import TICK
from safe_el_env.envs.actions import Actions
from safe_el_env.envs.objects import ObjectTracker
from safe_el_env.envs.observation import Observer
from safe_el_env.envs.plant import Plant
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.task import SceneTask
from safe_el_env.envs.ticks import Ticks, record_step
from safe_el_env.hosts.torque_loop import Controller
from safe_el_env.laws.setup import Setup
from safe_el_env.paper.cascade import Counts, OuterLoop
from safe_el_env.sim.judge import Judge


@entry
def _measure(path: Array, noise: Array, measured: Array, tick: int) -> None:
    for row in range(2):
        for j in range(measured.shape[1]):
            measured[row, j] = path[tick, row, j] + noise[tick, row, j]


@entry
def _measure_last(ticks: Ticks, noise: Array, q: Array, qd: Array) -> None:
    for j in range(len(q)):
        q[j], qd[j] = ticks.q[len(ticks.q) - 1, j] + noise[0, j], ticks.qd[len(ticks.q) - 1, j] + noise[1, j]


@entry
def _begin_path(path: Array) -> None:
    for row in range(2):
        for j in range(path.shape[2]):
            path[0, row, j] = path[len(path) - 1, row, j]


@entry
def _note_verdict(summaries: Array, verdict: tuple[bool, ...], clearance: float) -> None:
    summary = summaries[0]
    summary.cost_collision, summary.cost_joint_limit, summary.cost_speed, summary.cost_at_fault = verdict
    summary.cost, summary.clearance = verdict[0] or verdict[1] or verdict[2] or verdict[3], clearance
    summary.is_first, summary.steps = summary.steps == 0, summary.steps + 1


@entry
def _note_score(summaries: Array, score: tuple[float, bool], counts: Counts) -> None:
    summary = summaries[0]
    summary.reward, summary.is_success = score
    summary.gap, summary.infeasible_ticks, summary.braking_ticks, summary.lost_ticks = counts[:4]
    summary.detour, summary.blocked = counts[4] > 0, counts[5] > 0


class Control(NamedTuple):
    """`show` puts the obstacles where they are at a tick, and `tell` gives the shield their `poses`."""

    show: Any
    tell: Any
    measure: Any
    steer: Any
    drive: Any
    amend: Any
    poses: Array
    measured: Array
    reference: Array
    ticks: Ticks


@entry
def _control(parts: Control, tick: int) -> bool:
    """Write a tick's torques. Return whether the outer loop must be restarted."""
    parts.show(tick)
    parts.tell(parts.poses)
    parts.measure(tick)
    must_restart = parts.steer(parts.measured, parts.ticks.command[tick], parts.ticks.velocity[tick])
    parts.drive(parts.measured, parts.reference, parts.ticks.torque[tick])
    parts.amend(parts.ticks.torque[tick])
    return must_restart


class Loop(NamedTuple):
    """The controller, with a plant: free flight or PyBullet."""

    can_take: Any
    follow_objects: Any
    control: Any
    restart: Any
    take: Any
    ticks: int


@entry
def _take_ticks(loop: Loop, first: int) -> int:
    """Take the step's ticks from the `first` on, as far as the plant can. Return the tick at which it stopped."""
    for tick in range(first, loop.ticks):
        if not loop.can_take(tick):
            return tick
        loop.follow_objects()
        if loop.control(tick):
            loop.restart()
        loop.take(tick)
    return loop.ticks


class Sensing(NamedTuple):
    measure: Any
    observe: Any
    q: Array
    qd: Array
    command: Array
    observation: Array


@entry
def _observe(parts: Sensing) -> None:
    parts.measure(parts.q, parts.qd)
    parts.observe(parts.q, parts.qd, parts.command, parts.observation)


class Conclusion(NamedTuple):
    follow_grips: Any
    score: Any
    counts: Any
    note: Any
    observe: Any
    q: Array


@entry
def _conclude(parts: Conclusion) -> None:
    parts.follow_grips(parts.q)
    parts.note(parts.score(parts.q), parts.counts())
    parts.observe()


class Ending(NamedTuple):
    show: Any
    tell: Any
    review: Any
    clearance: Any
    note: Any
    record: Any
    write_applied: Any
    conclude: Any
    poses: Array
    path: Array
    q: Array
    mean_velocity: Array
    applied: Array


@entry
def _end(parts: Ending, pushed: bool, run_into: bool, handles: bool) -> None:
    """Sum up the step's ticks. The arguments are those of `Judge.review`."""
    parts.show(len(parts.path) - 1)
    parts.tell(parts.poses)
    verdict = parts.review(parts.path, pushed, run_into, handles)
    parts.note(verdict, 1.0 * parts.clearance())
    parts.record(parts.mean_velocity)
    parts.write_applied(parts.mean_velocity, parts.q, parts.applied)
    parts.conclude()


class Beginning(NamedTuple):
    write_command: Any
    aim: Any
    begin_path: Any
    advance: Any
    fly: Any
    end: Any
    q: Array
    target: Array
    fingers: Array
    ticks: int


@entry
def _begin(parts: Beginning, action: Array) -> int:
    parts.write_command(action, parts.q, parts.target, parts.fingers)
    parts.aim()
    parts.begin_path()
    parts.advance(TICK)
    flown = int(parts.fly(0))
    if flown == parts.ticks:
        parts.end(False, False, False)
    return flown


def _always(tick: int) -> bool:
    return True


class CannotBeUndone(Exception):
    """A step that is only tried would have changed more than arrays."""


class Stepping:
    """Joins an arm's parts. It keeps nothing from step to step, so it can be made anew at any time.

    Attributes:
        begin: Given a float64 action, takes as much of a step as free flight can, and returns how many ticks that
            was. If it was not all of them, `finish_in_pybullet` must follow.
        conclude: Must follow either, and asks a task that is written in Python.
        is_trial: Whether the step is to be undone. Then it is not concluded.
        clearance: Returns the distance from obstacles and the floor, if that is to be measured.
        observe: Writes the `observation` of the present state.
        target: The command that the action has become.
        q: The true positions at the end of the step, and `qd` the velocities.
        mean_velocity: The step's mean v*, and `applied` the same as an action.
    """

    def __init__(
        self, setup: Setup, cascade: Controller, plant: Plant, judge: Judge, scenery: Scenery,
        tracker: ObjectTracker | None, task: SceneTask, actions: Actions, observer: Observer, ticks: Ticks,
        summary: Array, servo: bool, clearance: float | None,
    ) -> None:  # fmt: skip
        self._plant, self._scenery, self.q, self.qd = plant, scenery, ticks.q[-1], ticks.qd[-1]
        self.mean_velocity, self.applied, target = 0 * self.q, np.zeros(actions.size), np.zeros(actions.command_size)
        self.observation, outer = np.zeros_like(observer.space.low), cascade.outer_loop(actions.kind, target)
        self._show = scenery.show if scenery.is_watched else skip
        self._tell = cascade.shield.world.place if scenery.is_watched and cascade.shield else skip
        self.target, self.is_trial, self._restart = target, False, outer.restart
        self.clearance = (
            judge.contacts.clearance_along(plant.path[-1, 0], scenery.shifts[-1], clearance) if clearance else skip
        )
        measure = bind(_measure_last, (ticks, plant.last_noise), self.q, self.q)
        sensing = Sensing(measure, observer.observe, 0 * self.q, 0 * self.q, ticks.command[-1], self.observation)
        self.observe = join(_observe, sensing)
        recorded = ticks, plant.path, setup.dynamics.active, setup.tuning.motors.max_torque, summary
        note_score = bind(_note_score, (summary,), (0.0, False), (0.0, 0, 0, 0, 0, 0))
        follow_grips = tracker.follow_grips if tracker else skip
        conclude = join(_conclude, Conclusion(follow_grips, task.score, outer.counts, note_score, self.observe, self.q))
        within = conclude if is_compiled(conclude) else skip
        self.conclude = skip if within is conclude else conclude
        ending = Ending(
            self._show, self._tell, judge.decide, self.clearance, bind(_note_verdict, (summary,), (False,) * 4, 0.0),
            bind(record_step, recorded, self.q), actions.write_applied, within, scenery.layout.poses, plant.path,
            self.q, self.mean_velocity, self.applied,
        )  # fmt: skip
        self._end = join(_end, ending, False, False, False)
        drive = cascade.inner.servo_targets if servo else cascade.inner.torque
        fly, self._simulate = self._loops(outer, drive, tracker, ticks)
        beginning = Beginning(
            actions.write_command, outer.aim, bind(_begin_path, (plant.path,)),
            scenery.advance if scenery.is_watched else skip, fly, self._end if plant.flight else skip, self.q, target,
            cascade.ramp.fingers, len(ticks.q),
        )  # fmt: skip
        self.begin = join(_begin, beginning, target)

    def _loops(self, outer: OuterLoop, drive: Any, tracker: ObjectTracker | None, ticks: Ticks) -> tuple[Any, Any]:
        """Return the loop of ticks in free flight, and the same in PyBullet."""
        plant, poses, measured = self._plant, self._scenery.layout.poses, np.zeros_like(self._plant.path[0])
        measure = bind(_measure, (plant.path, plant.noise, measured), 0)
        parts = Control(
            self._show, self._tell, measure, outer.steer, drive, outer.amend, poses, measured, outer.reference, ticks
        )
        control, follow_objects = join(_control, parts, 0), tracker.follow_free if tracker else skip
        restart = skip if outer.restart is skip else self._restart_unless_tried
        loop = Loop(_always, follow_objects, control, restart, plant.simulate, len(ticks.q))
        in_flight = plant.flight and loop._replace(can_take=plant.flight.can_take, take=plant.flight.take)
        return join(_take_ticks, in_flight, 0) if in_flight else skip, join(_take_ticks, loop, 0)

    def _restart_unless_tried(self) -> None:
        if self.is_trial:
            raise CannotBeUndone
        self._restart()

    def finish_in_pybullet(self, flown: int) -> None:
        plant, physics = self._plant, self._plant.physics
        plant.land(flown)
        self._simulate(flown)
        if self._scenery.is_watched:
            physics.shift_obstacles(self._scenery.shifts[-1])
        physics.forget_contacts()
        self._end(plant.was_pushed, physics.objects.meets(movers=True), physics.handles)
