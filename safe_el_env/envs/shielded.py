"""`ShieldedEnv`, which puts the shield inside the steps of someone else's MuJoCo environment."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.envs.ticks import Report
from safe_el_env.hosts.mujoco.mujoco_shield import MujocoShield, Names, Options, outcome
from safe_el_env.hosts.mujoco.reroute import Trail, find_trail, rerouted, simulation_at
from safe_el_env.hosts.mujoco.steering import Step
from safe_el_env.laws.choice import LawSource
from safe_el_env.shield.step import BRAKING, FREE, LOST, STATUSES

_UNSEEN = (
    "the environment took a step that the shield could not see, so the arm was not guarded in it. It must step its "
    "simulation by calling mujoco.mj_step or mujoco.mj_step2 through the module, in this process. If your own code "
    "does `from mujoco import mj_step`, change that; or call MujocoShield.step in its place"
)
_SET = (
    "the environment sets the arm's position or velocity in its step, and the shield can guard only an arm that its "
    "actuators move. If that was a reset, put the wrapper that does it outside ShieldedEnv"
)


class ShieldedEnv:
    """Guards the arms of a Gymnasium, robosuite or LIBERO environment on MuJoCo. docs/mujoco.md is its manual.

    The actions, observations and rewards stay the environment's own, and `info["safe_el"]` is added. Around a
    Gymnasium environment it is a `gymnasium.Wrapper`. The arguments are those of `MujocoShield`.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **keywords: Any) -> "ShieldedEnv":
        return object.__new__(GymShieldedEnv if cls is ShieldedEnv and isinstance(env, gym.Env) else cls)

    def __init__(
        self, env: Any, avoid: Names | None = None, *, joints: Names | None = None, hand: Names | None = None,
        margin: float = DEFAULT_MARGIN, law: LawSource = "smooth", max_acceleration: float | None = None,
        active: bool = True,
    ) -> None:  # fmt: skip
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("wrap each environment of a vector, as in gym.make_vec(id, wrappers=[ShieldedEnv])")
        if not all(callable(getattr(env, name, None)) for name in ("step", "reset")):
            raise TypeError(f"expected an environment, with step and reset, not {env!r}; for a model, use MujocoShield")
        options = Options.checked(avoid, joints, hand, margin, law, max_acceleration, active)
        self._arguments = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
        self._wrap(env)
        self._shield: MujocoShield | None = None
        self._trail: Trail = ()
        self._listeners: list[list[Report]] = []
        self._has_ended, self._is_first, self._is_costly, self._time = False, True, False, 0.0

    def _wrap(self, env: Any) -> None:
        self.env = env

    def __getstate__(self) -> dict[str, Any]:
        """The shield is bound to one simulation's memory, so a copy makes its own."""
        return vars(self) | {"_shield": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getattr__(self, name: str) -> Any:
        if name == "env" or name.startswith("__") or isinstance(self, gym.Wrapper):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.env, name)

    @property
    def shield(self) -> MujocoShield:
        """The shield of the present episode. Print it to see what was taken for what."""
        return self._shield or self._start()

    def _start(self) -> MujocoShield:
        self._trail = self._trail or find_trail(self.env)
        model, data = simulation_at(self.env, self._trail)
        if self._shield is None:
            self._shield = MujocoShield(model, data, **self._arguments)
        else:
            self._shield.reset(*(() if data is self._shield.data else (model, data)))
        return self._shield

    def listen(self) -> list[Report]:
        """Return a list to which a report of each step is added from now on."""
        self._listeners.append([])
        return self._listeners[-1]

    def reset(self, *arguments: Any, **keywords: Any) -> Any:
        first = self.env.reset(*arguments, **keywords)
        self._start()
        self._has_ended, self._is_first = False, True
        return first

    def _tick(self, step: Step, finish: Step) -> None:
        shield, data = self._stepping
        if data.time != self._time or not shield.is_current():
            raise RuntimeError(_UNSEEN if data.time > self._time else _SET)
        is_costly, status = shield.tick(step, finish)
        self._time, self._is_costly = data.time, self._is_costly or is_costly
        self._counts[status] += 1

    def step(self, action: Any, *arguments: Any, **keywords: Any) -> Any:
        shield = self.shield
        if not shield.is_current() or simulation_at(self.env, self._trail)[1] is not shield.data:
            self._start()  # the user has set a state since the last step
        self._stepping, self._time = (shield, shield.data), shield.data.time
        self._counts, self._is_costly = [0] * len(STATUSES), False
        try:
            with rerouted(shield.data, self._tick):
                *result, info = self.env.step(action, *arguments, **keywords)
        finally:
            del self._stepping
        may_have_reset, self._has_ended = self._has_ended, any(result[2:])
        if may_have_reset and not any(self._counts):
            self._start()
            self._is_first = True
            return *result, {**info, "safe_el": outcome(False, FREE)}
        if not any(self._counts) or shield.data.time > self._time:
            raise RuntimeError(_UNSEEN)
        if not (shield.is_current() or self._has_ended):
            raise RuntimeError(_SET)
        return *result, {**info, "safe_el": self._report(shield, info)}

    def _report(self, shield: MujocoShield, info: dict[str, Any]) -> Any:
        counts = self._counts
        found = outcome(self._is_costly, max(status for status, count in enumerate(counts) if count))
        report = Report(
            np.zeros(0), self._is_first, bool(info.get("is_success", info.get("success"))), found["cost"],
            braking_ticks=counts[BRAKING] + counts[LOST], lost_ticks=counts[LOST], intervened=found["intervened"],
            stray=shield.stray,
        )  # fmt: skip
        for reports in self._listeners:
            reports.append(report)
        self._is_first = False
        return found


class GymShieldedEnv(ShieldedEnv, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """What `ShieldedEnv` is around a Gymnasium environment."""

    def _wrap(self, env: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **self._arguments)
        gym.Wrapper.__init__(self, env)


def shielded_in(env: Any) -> ShieldedEnv | None:
    """Return the `ShieldedEnv` among some wrappers, if there is one."""
    while env is not None and not isinstance(env, ShieldedEnv):
        env = getattr(env, "__dict__", {}).get("env")
    return env
