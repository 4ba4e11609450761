"""Keep an arm off clutter that only a poor depth camera sees. Usage: python depth_camera.py [EPISODES]

The camera also sees the arm and the table. PyBullet renders it, and its distances are the judge.
"""

import collections
import sys
from pathlib import Path

import numpy as np
import pybullet as bullet
import pybullet_data

from safe_el_env import Shield, depth_to_points

DT, WIDTH, HEIGHT, FOV, NEAR, FAR = 1 / 30, 320, 240, 60, 0.1, 4.0
NOISE, CALIBRATION, STRAY_SHARE, FRAMES_LATE = 0.005, 0.01, 0.005, 2
HOME, AWAY = np.array([0, -0.5, 0, -1.8, 0, 1.5, 0.8]), np.array([1.2, -0.3, 0, -1.4, 0.3, 1.5, 0.8])
VIEW = bullet.computeViewMatrix([1.5, 0.5, 1.0], [0.3, 0, 0.3], [0, 0, 1])
CAMERA = np.linalg.inv(np.reshape(VIEW, (4, 4)).T) @ np.diag([1, -1, -1, 1])  # x right, y down, z forward


def add_body(shape: int, position: list[float], **size: object) -> int:
    return bullet.createMultiBody(0, bullet.createCollisionShape(shape, **size), -1, position)


def add_clutter(rng: np.random.Generator) -> list[int]:
    """Stand three posts and a board in front of the arm."""
    places = np.column_stack([rng.uniform(0.45, 0.65, 4), np.linspace(-0.4, 0.4, 4), np.full(4, 0.2)])
    posts = [add_body(bullet.GEOM_CYLINDER, place, radius=0.02, height=0.4) for place in places[:3].tolist()]
    return [*posts, add_body(bullet.GEOM_BOX, places[3].tolist(), halfExtents=[0.01, 0.08, 0.2])]


def put_arm(q: np.ndarray) -> None:
    for joint, position in zip((0, 1, 2, 3, 4, 5, 6, 9, 10), (*q, 0.02, 0.02)):
        bullet.resetJointState(arm, joint, position)


def depth_image(rng: np.random.Generator, width: int = WIDTH, height: int = HEIGHT) -> np.ndarray:
    """Return (height, width, 3) points in the camera's frame, with zeros where it sees nothing."""
    lens = bullet.computeProjectionMatrixFOV(FOV, width / height, NEAR, FAR)
    buffer = np.reshape(bullet.getCameraImage(width, height, VIEW, lens)[3], (height, width))
    depth = FAR * NEAR / (FAR - (FAR - NEAR) * buffer) + rng.normal(0, NOISE, buffer.shape)
    depth += (rng.random(buffer.shape) < STRAY_SHARE) * rng.uniform(-0.3, 0.3, buffer.shape)
    return depth_to_points(depth * (buffer < 0.9999), FOV)


def play(seed: int, sees: bool, hostile: bool) -> tuple[int, float, float]:
    """Return the steps taken, the least distance to the clutter, and how far the joints went."""
    rng, q, least, travel = np.random.default_rng(seed), HOME, np.inf, 0.0
    clutter, believed, way = add_clutter(rng), CAMERA.copy(), rng.normal(size=3)
    believed[:3, 3] += CALIBRATION * way / np.linalg.norm(way)
    frames = collections.deque(maxlen=FRAMES_LATE + 1)
    shield.reset(q)
    shield.set_points([])
    put_arm(q)
    for step in range(90):
        if sees:
            frames.append((depth_image(rng), q))
            image, seen_at = frames[0]
            shield.set_points(image, padding=0.035, at=seen_at, camera=believed, min_neighbours=3)
        if hostile and step % 30 == 0:  # the hand heads for some point within the clutter
            target = bullet.getBasePositionAndOrientation(rng.choice(clutter))[0] + rng.uniform(0, [0, 0, 0.2])
        command = {"tip_velocity": 5 * (target - bullet.getLinkState(arm, 11)[0])} if hostile else {"position": AWAY}
        q, velocity, _ = shield.step(**command, measured=q)
        put_arm(q)
        least = min([least, *(near[8] for thing in clutter for near in bullet.getClosestPoints(arm, thing, 0.1))])
        travel += DT * np.linalg.norm(velocity)
        if np.abs(q - AWAY).max() < 0.01:
            break
    for thing in clutter:
        bullet.removeBody(thing)
    return step + 1, least, travel


bullet.connect(bullet.DIRECT)
arm = bullet.loadURDF(f"{pybullet_data.getDataPath()}/franka_panda/panda.urdf", useFixedBase=True)
add_body(bullet.GEOM_BOX, [0.3, 0, -0.05], halfExtents=[1, 1, 0.05])
shield = Shield(Path(__file__).with_name("camera_cell.toml"), DT)

if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    for sees in (False, True):
        _, least, travel = np.transpose([play(seed, sees, hostile=True) for seed in range(episodes)])
        steps = max(play(seed, sees, hostile=False)[0] for seed in range(1 + episodes // 10))
        print(
            f"camera={sees}, episodes with a touch: {(least <= 0).sum()}, least distance: {max(least.min(), 0):.3f}, "
            f"mean travel: {travel.mean():.2f}, steps of a free move: {steps}"
        )
