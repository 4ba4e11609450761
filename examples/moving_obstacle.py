"""Hold a pose behind the shield while a ball flies through it. The arm gives way, and then comes back."""

import numpy as np

from safe_el_env import Shield

dt, pose = 1 / 30, np.array([0, 0.3, 1.2, 0, 0, 0])
shield = Shield("SafeEL/Clutter-v0", dt)
shield.set_obstacles([{"name": "ball", "sphere": 0.08, "position": [0.55, -0.9, 0.55], "max_speed": 0.4}])
shield.reset(pose)
away = []
for step in range(200):
    shield.move("ball", position=[0.55, -0.9 + 0.35 * step * dt, 0.55])  # from your tracker
    setpoint = shield.step(position=pose)  # send setpoint.position to your robot
    away.append(np.linalg.norm(setpoint.position - pose))
print(f"gave way: {max(away):.2f} rad, left: {away[-1]:.3f} rad, status: {setpoint.status}")
