"""A gantry presses on a wall that is sent anew at each step, with an error of half the margin. Exits 1 on a touch.

The tool is a ball, so its true distance from the wall is known exactly. Usage: python benchmarks/jitter.py [STEPS]
"""

import sys
from pathlib import Path

import numpy as np
from common import OUT, show

from safe_el_env.evaluation.executors import local_executor

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.gantry import DT, RADIUS, drive, gantry, sheet, wall

MARGIN, ERROR, FACE, HALF = 0.01, 0.005, 0.06, 0.2
ERRORS = ("shifted", "tilted", "points")


def run(error: str, law: str, steps: int) -> list[object]:
    (folder := OUT / f"jitter-{error}-{law}").mkdir(parents=True, exist_ok=True)
    shield, rng, points = gantry(folder, margin=MARGIN, law=law), np.random.default_rng(0), sheet(FACE, HALF, 0.01)

    def send() -> None:
        if error == "points":
            shield.set_points(points + rng.uniform(-ERROR, ERROR, (len(points), 1)) * [1, 0, 0])
        elif error == "shifted":
            shield.set_obstacles([wall(FACE + rng.uniform(-ERROR, ERROR))])
        else:  # a third of the error each for two tilts and a shift
            shift, pitch, yaw = rng.uniform(-ERROR, ERROR, 3) / [3, 3 * HALF, 3 * HALF]
            plate = {"box": [0.002, 2 * HALF, 2 * HALF], "position": [FACE + 0.001 + shift, 0, 0]}
            shield.set_obstacles([plate | {"rpy": [0, pitch, yaw]}])

    q, deepest = np.zeros(3), 0.0
    for _ in range(steps // 10):  # it presses straight or at a grazing angle, but stays in front of the wall
        along = rng.choice([0, 0.3]) * (rng.uniform(-1, 1, 2) - q[1:] / 0.08).clip(-1, 1)
        path = drive(shield, 10, send, velocity=[rng.choice([0.001, 0.05, 0.4]), *along])
        q, deepest = path[-1], max(deepest, path[:, 0].max())
    shares = []
    drive(shield, 60, send, position=[0, -0.125, 0])
    drive(shield, 60, send, velocity=[0.05, 0, 0])
    for way in (1, -1) * 5:
        along = drive(shield, 75, send, velocity=[0.1, 0.1 * way, 0])[:, 1]
        shares.append(way * (along[-1] - along[14]) / (0.1 * 60 * DT))
    before, after = drive(shield, 31, send, velocity=[-0.1, 0, 0])[[0, -1], 0]
    return [error, f"`{law}`", 1000 * (FACE - RADIUS - deepest), np.mean(shares), (before - after) / (0.1 * 30 * DT)]


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    cases = [(error, "smooth", steps) for error in ERRORS]
    with local_executor(2) as pool:
        found = list(pool.map(run, *zip(*cases)))
    rows = [[*row[:2], f"{row[2]:.1f}", f"{row[3]:.0%}", f"{row[4]:.0%}"] for row in found]
    show(f"{steps:,} steps", [["error", "law", "least true gap (mm)", "slides at", "backs out at"], *rows])
    sys.exit(int(min(row[2] for row in found) <= 0))
