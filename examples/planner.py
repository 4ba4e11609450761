"""The way out of a stall: plan with OMPL on `is_clear`, time the path with TOPP-RA, and play it through `follow`."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ompl import base, geometric, util
from toppra import SplineInterpolator, algorithm, constraint

from safe_el_env import Shield


def plan(shield: Shield, start: np.ndarray, goal: np.ndarray, limits: np.ndarray, seconds: float = 10) -> np.ndarray:
    """Return the corners of a path whose straight legs are all proved clear, or none."""
    n, space, bounds = len(start), base.RealVectorStateSpace(len(start)), base.RealVectorBounds(len(start))
    bounds.low, bounds.high = limits.tolist()
    space.setBounds(bounds)

    class Legs(base.MotionValidator):
        def checkMotion(self, a: base.State, b: base.State) -> bool:
            return shield.is_clear(a[0:n], b[0:n])

    problem, ends = geometric.SimpleSetup(space), (space.allocState(), space.allocState())
    information = problem.getSpaceInformation()
    problem.setStateValidityChecker(lambda state: shield.is_clear(state[0:n], state[0:n]))
    information.setMotionValidator(Legs(information))
    ends[0][0:n], ends[1][0:n] = start.tolist(), goal.tolist()
    problem.setStartAndGoalStates(*ends)
    problem.setPlanner(planner := geometric.RRTConnect(information))
    planner.setRange(0.5)
    problem.solve(seconds)
    if not problem.haveExactSolutionPath():
        return np.zeros((0, n))
    geometric.PathSimplifier(information).reduceVertices(path := problem.getSolutionPath())
    return np.array([path.getState(i)[0:n] for i in range(path.getStateCount())])


def timed(corners: np.ndarray, velocities: np.ndarray, accelerations: np.ndarray, dt: float) -> Iterator[np.ndarray]:
    """Yield positions that go along each leg from rest to rest, since a rounded corner is not proved clear."""
    rules = [constraint.JointVelocityConstraint(velocities), constraint.JointAccelerationConstraint(accelerations)]
    for leg in itertools.pairwise(corners):
        timing = algorithm.TOPPRA(rules, SplineInterpolator([0, 1], leg), parametrizer="ParametrizeConstAccel")
        motion = timing.compute_trajectory()
        yield from (*motion(np.arange(0, motion.duration, dt)), leg[1])


if __name__ == "__main__":
    util.setLogLevel(util.LOG_ERROR)
    shield, limits = Shield(Path(__file__).with_name("planner_cell.toml"), dt=1 / 30), np.outer([-3, 3], np.ones(6))
    start, goal = np.array([-1.2, 1.0, 0.6, 0, 0, 0]), np.array([1.2, 1.0, 0.6, 0, 0, 0])
    velocities, accelerations = np.full(6, 0.8 * 2), np.full(6, 0.5 * 10)  # which leaves room for each stop
    stream = list(timed(plan(shield, start, goal, limits), velocities, accelerations, 1 / 30))
    for name, commands in (("straight", [goal] * 300), ("planned", stream)):
        shield.reset(start)
        positions, _, statuses = zip(*(shield.step(follow=command) for command in commands))
        print(f"{name}, left: {np.linalg.norm(positions[-1] - goal):.3f} rad,", sorted(set(statuses)))
