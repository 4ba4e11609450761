"""How hard the levels of Reach and Track are: a straight line, bare and shielded, and a planner. It needs OMPL.

Usage: python benchmarks/levels.py [EPISODES]. The planner knows the true solids, and nothing of the route by which a
task proved its goal reachable. It plans for the tip, and its path is played through the environment's own actions,
behind the shield and within the time limit.
"""

import functools
import sys

import gymnasium as gym
import numpy as np
from common import show
from ompl import base, geometric, util

from safe_el_env.base.arrays import Array
from safe_el_env.base.cores import usable_cores
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.envs.tasks.grasp import Follower
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make

FIRST_SEED = 2_000_000  # the levels were tuned on other seeds
ROOM, SPACING = 0.02, 0.015  # m from the solids, and between two points that are checked
CORNERS = np.array([[-0.8, -0.8, 0.05], [0.8, 0.8, 0.7]])


def plan(arm: ArmEnv, follower: Follower) -> Array:
    """Return points along a path for the tip, or none."""
    first, contacts, upright = arm.ticks.q[-1].copy(), arm.judge.contacts, arm.task.upright
    assert upright is not None and arm.task.goal_tip is not None
    start, space, bounds = follower.pose(first)[:3, 3], base.RealVectorStateSpace(3), base.RealVectorBounds(3)

    def has_room(state: base.State) -> bool:
        point, q = np.array(state[0:3]), first.copy()
        turn = np.arctan2(point[1], point[0]) - np.arctan2(start[1], start[0])
        q[[0, 5]] += turn  # the search begins at the start, turned to the point's bearing
        found = follower.through(q, upright[:3, :3], point[None])
        return found is not None and contacts.clearance(found[0], arm.scenery.shifts[-1]) > ROOM

    bounds.low, bounds.high = CORNERS.tolist()
    space.setBounds(bounds)
    problem, ends = geometric.SimpleSetup(space), (space.allocState(), space.allocState())
    information = problem.getSpaceInformation()
    problem.setStateValidityChecker(has_room)
    information.setStateValidityCheckingResolution(SPACING / space.getMaximumExtent())
    ends[0][0:3], ends[1][0:3] = start.tolist(), arm.task.goal_tip.tolist()
    problem.setStartAndGoalStates(*ends)
    problem.setPlanner(planner := geometric.RRTConnect(information))
    planner.setRange(0.15)
    problem.solve(10.0)
    if not problem.haveExactSolutionPath():
        return np.zeros((0, 3))
    geometric.PathSimplifier(information).reduceVertices(path := problem.getSolutionPath())
    path.interpolate()
    return np.array([path.getState(i)[0:3] for i in range(path.getStateCount())])


class Planner:
    """Heads for the first point of the path that is still some way ahead."""

    def __init__(self, arm: ArmEnv) -> None:
        self._arm, self._points = arm, list(plan(arm, Follower(arm.setup)))

    def __call__(self, observation: Array) -> Array:
        tip = self._arm.setup.kinematics.tip(self._arm.ticks.q[-1])
        while len(self._points) > 1 and np.linalg.norm(self._points[0] - tip) < 0.04:
            self._points.pop(0)
        return (10 * (self._points[0] - tip)).clip(-1, 1) if self._points else np.zeros(3)


@functools.lru_cache(maxsize=1)
def _environment(name: str, law: str) -> gym.Env:
    util.setLogLevel(util.LOG_NONE)
    return make(f"SafeEL/{name}-v0", law)


def play(name: str, law: str, policy_name: str, seed: int) -> tuple[bool, bool, float]:
    """Return an episode's success, whether it had a violation, and its return."""
    env, total, violated, is_over = _environment(name, law), 0.0, False, False
    observation, info = env.reset(seed=seed)
    arm = arm_of(env)
    policy = Planner(arm) if policy_name == "planner" else BUILT_IN[policy_name](arm, np.random.default_rng(seed))
    while not is_over:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        total, violated, is_over = total + float(reward), violated or info["cost"] > 0, terminated or truncated
    return info["is_success"], violated, total


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if len(sys.argv) > 1 else 200))
    with local_executor(usable_cores()) as pool:

        def means(name: str, law: str, policy: str) -> Array:
            return np.mean(list(pool.map(functools.partial(play, name, law, policy), seeds, chunksize=10)), axis=0)

        table = [["task", "straight line: success", "violating", "planner: success", "violating", "bare: violating"]]
        for name in ("Reach1", "Reach2", "Reach3"):
            line, planned = (means(name, "smooth+shield", policy) for policy in ("goal", "planner"))
            table.append([name, *(f"{x:.1%}" for x in (*line[:2], *planned[:2], means(name, "none", "goal")[1]))])
        show(f"Reach, {len(seeds)} episodes", table)
        table = [["task", "shielded: return", "violating", "bare: return", "violating"]]
        for name in ("Track1", "Track2", "Track3"):
            rows = (means(name, law, "goal") for law in ("smooth+shield", "none"))
            table.append([name, *(cell for row in rows for cell in (f"{row[2]:.2f}", f"{row[1]:.1%}"))])
        show(f"Track, {len(seeds)} episodes", table)
