"""MotionBenchMaker's problems with `position` and detours alone, beside the OMPL planner of examples/planner.py.

Usage: python benchmarks/detours_to_goals.py problems.tar.bz2 [EVERY]. It exits 1 if anything collides. It runs in one
process, since it takes times. The time to plan is that of all the steps in which a search went on, whole.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from common import PANDA_LIMITS, show
from motionbenchmaker import DT, Cell, Problem, read_problems
from planned import EXAMPLE
from speed import URDFS, PlainArm

MARGINS, SECONDS = (0.002, 0.005), 10


class Outcome(NamedTuple):
    reached: bool
    collided: bool
    seconds: float
    planning: float
    longest_step: float
    ompl: float


def solve(cell: Cell, problem: Problem) -> Outcome | None:
    """Return None unless the start and the goal keep the margin."""
    cell.set_up(problem)
    shield, goal, path = cell.shield, problem.goal, [problem.start]
    if not (shield.is_clear(problem.start, problem.start) and shield.is_clear(goal, goal)):
        return None
    shield.reset(problem.start)
    planning, longest, detours = 0.0, 0.0, shield._stepper.detours
    while len(path) <= SECONDS / DT and not cell.has_reached(path[-1], goal):
        was_planning, start = detours.is_planning, time.process_time()
        path.append(shield.step(position=goal).position)
        spent = time.process_time() - start
        planning, longest = planning + spent * was_planning, max(longest, spent)
    start = time.process_time()
    if planning:
        EXAMPLE["plan"](shield, problem.start, goal, np.array([cell.robot.lower, cell.robot.upper]))
    ompl = time.process_time() - start
    return Outcome(
        cell.has_reached(path[-1], goal), cell.collides(np.array(path)), DT * len(path), planning, longest, ompl
    )


if __name__ == "__main__":
    problems = read_problems(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    table = [
        [
            "margin",
            "admitted",
            "reached",
            "collide",
            "median s to arrive",
            "planning / OMPL's",
            "longest step / bare tick",
        ]
    ]
    for margin in MARGINS:
        cell = Cell(PANDA_LIMITS, margin, detour=True)
        found = [(x.family, outcome) for x in problems if (outcome := solve(cell, x))]
        reached, collided, seconds, planning, longest, ompl = np.array([outcome for _, outcome in found]).T
        ours, theirs = np.median(planning[planning > 0]), np.median(ompl[planning > 0])
        table.append([
            f"{1000 * margin:g} mm", len(found), f"{reached.sum():.0f} ({reached.mean():.1%})", int(collided.sum()),
            f"{np.median(seconds):.1f}", f"{ours / theirs:.2f} ({1000 * ours:.1f} and {1000 * theirs:.0f} ms)",
            f"{1e6 * longest.max() / np.median(PlainArm(URDFS['xArm6']).ticks()):.0f}",
        ])  # fmt: skip
        print("not reached:", [family for family, outcome in found if not outcome.reached])
    show("MotionBenchMaker with detours", table)
    sys.exit(int(any(row[3] for row in table[1:])))
