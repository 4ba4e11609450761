"""MotionBenchMaker's problems again, with the planner of examples/planner.py. Exits 1 if anything collides.

Usage: python benchmarks/planned.py problems.tar.bz2 [EVERY]
"""

import functools
import runpy
import sys
from pathlib import Path

import numpy as np
from common import PANDA_LIMITS, show
from motionbenchmaker import DT, Cell, Problem, read_problems
from ompl import util

from safe_el_env.evaluation.executors import local_executor

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "planner.py"))
MARGINS, SETTLING = (0.0, 0.005), 60  # the second is the steps for which the goal is then held
util.setLogLevel(util.LOG_ERROR)


@functools.cache
def _cell(margin: float) -> Cell:
    return Cell(PANDA_LIMITS, margin)


def solve(margin: float, problem: Problem) -> dict[str, bool]:
    cell, start, goal = _cell(margin), problem.start, problem.goal
    cell.set_up(problem)
    shield, robot = cell.shield, cell.robot
    admitted = shield.is_clear(start, start) and shield.is_clear(goal, goal)
    corners = EXAMPLE["plan"](shield, start, goal, np.array([robot.lower, robot.upper])) if admitted else []
    stream = list(EXAMPLE["timed"](corners, 0.8 * robot.max_velocity, 0.5 * robot.max_acceleration, DT))
    shield.reset(start)
    setpoints = [shield.step(follow=q) for q in stream + stream[-1:] * SETTLING]
    path = np.array([start, *(each.position for each in setpoints)])
    return {
        "admitted": admitted, "planned": bool(stream), "reached": bool(stream) and cell.has_reached(path[-1], goal),
        "played unchanged": {each.status for each in setpoints} == {"free"},
        "collide": bool(stream) and cell.collides(path),
    }  # fmt: skip


if __name__ == "__main__":
    problems, rows = read_problems(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1), []
    for margin in MARGINS:
        _cell(margin)  # fill the caches once
        with local_executor(2) as pool:
            results = list(pool.map(functools.partial(solve, margin), problems, chunksize=10))
        rows.append([f"{1000 * margin:g} mm", len(results), *np.sum([list(x.values()) for x in results], axis=0)])
    show("MotionBenchMaker with a planner", [["margin", "problems", *results[0]], *rows])
    sys.exit(int(any(row[-1] for row in rows)))
