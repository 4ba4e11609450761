"""Load a robot and a mesh from a scene file, and drive the arm at the mesh."""

from pathlib import Path

import gymnasium as gym

env = gym.make("safe_el_env:SafeEL/Arm-v0", scene=Path(__file__).with_name("panda_cell.toml"))
env.reset(seed=0, options={"q": [0, -0.3, 0, -1.8, 0, 1.6, 0.8]})
lean_forward = [0, 1, 0, 0, 0, 0, 0]
infos = [env.step(lean_forward)[4] for _ in range(40)]
print(f"travel: {infos[-1]['q'][1] - infos[0]['q'][1]:.2f} rad")
print("steps with an intervention:", sum(info["intervened"] for info in infos))
print("violations:", sum(int(info["cost"]) for info in infos))
env.close()
