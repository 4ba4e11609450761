"""The filter in a plain control loop, with no simulation: go round a ball to a goal."""

import numpy as np

from safe_el_env import Balls, Parameters, VelocityFilter

parameters = Parameters.from_limits(1.0, max_acceleration=20.0)
safe = VelocityFilter(Balls([[0.0, 0.0]], margin=0.3), parameters, law="smooth")
q, goal, dt = np.array([-1.0, 0.05]), np.array([1.0, 0.0]), 1 / 240
violations = 0
for _ in range(2000):
    q += dt * safe(q, goal - q).velocity  # on a robot, send this velocity to its servo
    violations += int(np.linalg.norm(q) < 0.3)
print(f"distance to the goal: {np.linalg.norm(goal - q):.3f}")
print("violations:", violations)
