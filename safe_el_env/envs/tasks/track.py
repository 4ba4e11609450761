"""`Track1` to `Track3`: for a fixed time, follow a target that passes through things."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import Vec, length, store, sub, times, vec
from safe_el_env.envs.scenery import Placement, Scenery
from safe_el_env.envs.tasks.arranged import Arranged
from safe_el_env.envs.tasks.reach import Goal, write_way
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import Physics

CLOSE = 0.1  # m from the target at which the reward has fallen to 1 / e
MEETINGS = 1.5, 9.0  # s; the target is inside each thing at some time between these
STROKE = 0.4  # m; the length of a moving thing's path
MOMENT = 1e-4  # s over which the target's velocity is taken
GIVING_UP = 200  # tries after which a given start is taken without room
# The target's bearing, radius and height each swing as mean + amplitude sin(rate t + phase). These bound the four.
_LEAST = np.array([[-0.2, 0.7, 0.45, 0.0], [0.6, 0.03, 0.6, 0.0], [0.18, 0.03, 0.6, 0.0]])
_MOST = np.array([[0.2, 1.0, 0.65, 2 * np.pi], [0.66, 0.08, 1.4, 2 * np.pi], [0.26, 0.09, 1.4, 2 * np.pi]])


class Level(NamedTuple):
    """From `fewest` to `most` of the `things` are in the way, and their tops are `above` the target by so much."""

    things: tuple[str, ...]
    fewest: int
    most: int
    above: tuple[float, float]


class Course(NamedTuple):
    """The target's `swings`, and the one `time`. `seen` is its position from the `center`."""

    swings: Array
    time: Array
    dt: float
    center: Array
    seen: Array
    velocity: Array


@inlined
def _swing(swing: Array, time: float) -> float:
    return swing[0] + swing[1] * math.sin(swing[2] * time + swing[3])


@entry
def _target_at(swings: Array, time: float) -> Vec:
    bearing, radius = _swing(swings[0], time), _swing(swings[1], time)
    return radius * math.cos(bearing), radius * math.sin(bearing), _swing(swings[2], time)


@entry
def _move_target(course: Course, goal: Goal, time: float) -> None:
    target, course.time[0] = _target_at(course.swings, time), time
    store(goal.target, target)
    store(course.seen, sub(target, vec(course.center)))
    store(course.velocity, times(sub(_target_at(course.swings, time + MOMENT), target), 1 / MOMENT))


@entry
def _score(course: Course, goal: Goal, q: Array) -> tuple[float, bool]:
    _move_target(course, goal, course.time[0] + course.dt)
    write_way(goal, q, goal.way)
    return course.dt * math.exp(-length(goal.way) / CLOSE), False


class Track(Arranged):
    """The reward is the step's length, times exp(-distance / CLOSE). No episode succeeds, or ends before its time."""

    ends_at_goal = False
    level: Level

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        self.needs = self.level.things
        super().__init__(setup, scenery, physics, arm)
        self._swings, self.goal_tip = _LEAST.copy(), self._goal.target
        course = Course(self._swings, np.zeros(1), arm.dt, np.array(self._center), self.seen_goal, self.goal_velocity)
        self._target_at, self._move_target = (
            bind(_target_at, (self._swings,), 0.0),
            bind(_move_target, (course, self._goal), 0.0),
        )
        self.score = bind(_score, (course, self._goal), self._home)  # type: ignore[method-assign]

    def goal_configuration(self) -> Array:
        found = self._configurations([self._goal.target])
        return self._home if found is None else found[0]

    def _in_the_way(self, rng: np.random.Generator, name: str) -> Placement:
        """A thing that moves goes to and fro, and is halfway when the target meets it."""
        x, y, z = self._target_at(time := rng.uniform(*MEETINGS))
        bearing, speed = math.atan2(y, x), self._setup.scene.obstacles[self._rows[name]].max_speed
        top = z + (self._halves[name][2] if name == "ball" else rng.uniform(*self.level.above))
        thing = self._standing(name, bearing, math.hypot(x, y), top, rng.uniform(-0.4, 0.4))
        if not speed:
            return thing
        heading, rise = bearing + math.pi / 2 + rng.uniform(-0.3, 0.3), rng.uniform(-0.7, 0.7)
        way = STROKE * np.array(
            [math.cos(heading) * math.cos(rise), math.sin(heading) * math.cos(rise), math.sin(rise)]
        )
        halfway = STROKE * (0.5 + rng.integers(2))
        return thing._replace(
            position=thing.position - way / 2, way=way, travelled=(halfway - speed * time) % (2 * STROKE)
        )

    def _draw_things(self, rng: np.random.Generator, count: int) -> list[Placement]:
        things: list[Placement] = []
        for name in rng.choice(self.level.things, 4 * count).tolist():
            if len(things) < count and self._is_apart(thing := self._in_the_way(rng, name), things):
                things.append(thing)
        return things

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """The tip starts on the target, unless a start is given."""
        if goal is not None:
            raise ValueError("options['goal'] is a joint vector, and this task's target follows a curve")
        count = int(rng.integers(self.level.fewest, self.level.most + 1))
        for attempt, _ in enumerate(self._tries()):
            self._swings[:] = rng.uniform(_LEAST, _MOST)
            path = self._configurations([np.array(self._target_at(0.0))]) if start is None else start[None]
            if path is not None and len(things := self._draw_things(rng, count)) == count:
                self._scenery.arrange(things)
                if self._has_room(path[0]) or (start is not None and attempt >= GIVING_UP):
                    break
        self._move_target(0.0)
        assert path is not None
        return path[0].copy()


class Track1(Track):
    level = Level(("pillar", "drum", "ball"), 1, 2, (0.03, 0.1))


class Track2(Track):
    level = Level(("wall", "board", "crate", "chest", "pillar", "drum", "ball"), 2, 3, (0.05, 0.25))


class Track3(Track):
    level = Level(("board", "crate", "pillar", "drum", "ball"), 2, 3, (0.05, 0.25))
