"""What is measured of the arm's motion in an episode: its speed, its smoothness, its clearance and its stalls."""

from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.actions import TipVelocities
from safe_el_env.envs.arm import ArmEnv
from safe_el_env.envs.ticks import Report

FAR = 0.5  # metres; greater clearances are reported as this
# For so long, the command was above this share of its limit on average, and the arm made under this share of its way.
STALL_SECONDS, STALL_COMMAND, STALL_PROGRESS = 1.0, 0.2, 0.1


def _stalled(places: Array, ways: Array, least_way: float, window: int) -> Array:
    """Return whether the window of steps that ends at each step was a stall. `ways` are the commanded motions."""
    wanted = np.cumsum(ways, axis=0)
    asked, made = (np.linalg.norm(x[window:] - x[:-window], axis=1) for x in (wanted, places))
    return (asked > least_way) & (made < STALL_PROGRESS * asked)


class Motion:
    """Listens to every step of an arm, however many of them a wrapper takes in one.

    Attributes:
        velocities: v* at each tick, in an array for each step.
    """

    def __init__(self, arm: ArmEnv) -> None:
        self._arm, self.velocities = arm, list[Array]()
        self._from_obstacles = arm.judge.contacts.clearance_along(arm.plant.path[-1, 0], arm.scenery.shifts[-1], FAR)
        self.clear()
        arm.listeners.append(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> list[Report]:
        return []  # a copy of the arm is no part of the episode

    def clear(self) -> None:
        self.velocities, self._steps = [], list[tuple[Array, Array, Array]]()
        self._clearance = self._obstacle_clearance = FAR
        self._was_lost = self._violated = self._was_unwarned = False

    def measure_clearances(self) -> None:
        self._clearance = self._arm.clearance(self._clearance)
        self._obstacle_clearance = min(self._obstacle_clearance, float(self._from_obstacles()))

    def append(self, report: Report) -> None:
        ticks = self._arm.ticks
        self.measure_clearances()
        self.velocities.append(ticks.velocity.copy())
        self._steps.append((ticks.q[-1].copy(), ticks.command.mean(axis=0), self._arm.action[:3]))
        self._was_lost |= report.lost_ticks > 0
        self._violated |= report.cost > 0
        self._was_unwarned |= report.cost > 0 and not self._was_lost

    def _count_stalls(self) -> int:
        """Under tip actions, the joints may well move while the tip gets nowhere. So the tip is judged too."""
        arm, window = self._arm, max(round(STALL_SECONDS / self._arm.dt), 1)
        if len(self._steps) <= window:
            return 0
        qs, commands, actions = map(np.array, zip(*self._steps))
        least = STALL_COMMAND * window * arm.dt
        stalled = _stalled(qs, arm.dt * commands, least * arm.parameters.command_limit, window)
        if isinstance(arm.actions, TipVelocities):
            shares, speed = actions.clip(-1, 1), arm.actions.top_speed
            shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1.0)
            tips = np.array([arm.setup.kinematics.tip(q) for q in qs])
            stalled |= _stalled(tips, arm.dt * speed * shares, least * speed, window)
        return int((np.diff(stalled, prepend=False) & stalled).sum())

    def figures(self) -> dict[str, Any]:
        """Return the episode's, by their names in `episodes.csv`."""
        from_rest = np.vstack([np.zeros((2, len(self._arm.joint_names))), *self.velocities])
        changes, ticks = np.diff(from_rest, axis=0), len(from_rest) - 2
        return {
            "ticks": ticks,
            "clearance": self._clearance,
            "obstacle_clearance": self._obstacle_clearance,
            "mean_speed": float(np.linalg.norm(from_rest, axis=1).sum()) / max(ticks, 1),
            "chatter": float(np.linalg.norm(np.diff(changes, axis=0), axis=1).sum()) / max(ticks, 1),
            "peak_jump": float(np.linalg.norm(changes, axis=1).max()),
            "stalls": self._count_stalls(),
            "lost_first": int(self._violated and not self._was_unwarned),
        }
