"""Smooth joint motions, and a check of their stops that owes nothing to the shield."""

import numpy as np


def smooth_motion(rng, start, limits, accelerations, velocities, share, dt, seconds=2.0):
    """Return a motion from rest, whose every joint reaches up to a share of its velocity or acceleration limit."""
    lower, upper = limits
    times, rate = dt * np.arange(round(seconds / dt) + 1)[:, None], rng.uniform(1.5, 6, len(start))
    size = share * rng.uniform(0.3, 1, len(start)) * np.minimum(velocities / rate, accelerations / rate**2)
    way = rng.choice([-1, 1], len(start))
    size = np.minimum(size, 0.45 * np.where(way > 0, upper - start, start - lower))
    return start + way * size * (1 - np.cos(rate * times))


def stop_ends(path, accelerations, dt):
    """Return where a straight stop ends, that begins after each step of a path."""
    velocities = np.diff(path, axis=0) / dt
    return path[1:] + velocities * (np.abs(velocities) / accelerations).max(axis=1, keepdims=True) / 2


def assert_keeps_limits(path, robot, accelerations, dt):
    velocities = np.diff(path, axis=0, prepend=path[:1]) / dt
    assert ((robot.lower <= path) & (path <= robot.upper)).all()
    assert (np.abs(velocities) <= robot.max_velocity * (1 + 1e-9)).all()
    assert (np.abs(np.diff(velocities, axis=0)) / dt <= accelerations * (1 + 1e-6)).all()
