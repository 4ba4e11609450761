"""`ShieldedEnv`, which puts the shield inside the steps of someone else's MuJoCo environment."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.envs.ticks import Report
from safe_el_env.formats.mjcf_model import Model
from safe_el_env.hosts.mujoco.judge import Tally
from safe_el_env.hosts.mujoco.mujoco_shield import MujocoShield, outcome
from safe_el_env.hosts.mujoco.options import Names, Options, Velocities
from safe_el_env.hosts.mujoco.reroute import Trail, data_at, find_trail, rerouted, simulation_at
from safe_el_env.hosts.mujoco.steering import Step
from safe_el_env.laws.choice import LawSource
from safe_el_env.shield.codes import BRAKING, FREE, LOST, STATUSES

_UNSEEN = (
    "the environment took a step that the shield could not see, so the arm was not guarded in it. It must step its "
    "simulation by calling mujoco.mj_step or mujoco.mj_step2 through the module, in this process. If your own code "
    "does `from mujoco import mj_step`, change that; or call MujocoShield.step in its place"
)
_SET = (
    "the environment sets the arm's position or velocity in its step, and the shield can guard only an arm that its "
    "actuators move. If that was a reset, put the wrapper that does it outside ShieldedEnv"
)
_TIME_STEPS = (
    "a dm_control environment returns a TimeStep, which has no info for the cost; make it a Gymnasium one first, as "
    "shimmy does, or step its physics with MujocoShield"
)


class _Ticks:
    """Takes the ticks of one step of an environment, and counts them by status.

    After the end of an episode, the step may be a reset that a wrapper further in makes, and new data are left alone.
    """

    def __init__(self, env: Any, trail: Trail, shield: MujocoShield, may_reset: bool) -> None:
        self._env, self._trail, self._shield, self._may_reset = env, trail, shield, may_reset
        self.counts, self.is_costly, self.time, self.is_new = [0] * len(STATUSES), False, shield.data.time, False

    def claims(self, data: Any) -> bool:
        return data is self._shield.data or (not self._may_reset and data is data_at(self._env, self._trail))

    def take_tick(self, model: Model, data: Any, step: Step, finish: Step) -> None:
        shield = self._shield
        if model is not shield.model or data is not shield.data:
            self.is_new |= data is not shield.data
            shield.go_on(shield.tally, model, data)
        elif data.time != self.time or shield.has_been_set():
            if data.time > self.time or not self.is_new:
                raise RuntimeError(_UNSEEN if data.time > self.time else _SET)
            shield.go_on(shield.tally)
        is_costly, status = shield.tick(step, finish)
        self.time, self.is_costly = data.time, self.is_costly or is_costly
        self.counts[status] += 1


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
        active: bool = True, only_avoid: bool = False, max_velocity: Velocities | None = None, detour: bool = False,
    ) -> None:  # fmt: skip
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("wrap each environment of a vector, as in gym.make_vec(id, wrappers=[ShieldedEnv])")
        if not all(callable(getattr(env, name, None)) for name in ("step", "reset")):
            raise TypeError(f"expected an environment, with step and reset, not {env!r}; for a model, use MujocoShield")
        if any(kind.__module__.startswith("dm_env.") for kind in type(env).__mro__):
            raise TypeError(_TIME_STEPS)
        options = Options.checked(
            avoid, joints, hand, margin, law, max_acceleration, active, only_avoid, max_velocity, detour
        )
        self._arguments = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
        self._wrap(env)
        self._shield: MujocoShield | None = None
        self._trail: Trail = ()
        self._listeners: list[list[Report]] = []
        self._has_ended, self._is_first = False, True
        self._copied_tally: Tally | None = None

    def _wrap(self, env: Any) -> None:
        self.env = env

    def __getstate__(self) -> dict[str, Any]:
        """The shield is bound to one simulation's memory, so a copy makes its own, which goes on with the episode."""
        return vars(self) | {
            "_shield": None,
            "_copied_tally": self._shield.tally if self._shield else self._copied_tally,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_copied_tally": None} | state)

    def __getattr__(self, name: str) -> Any:
        if name == "env" or name.startswith("__") or isinstance(self, gym.Wrapper):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.env, name)

    @property
    def shield(self) -> MujocoShield:
        """The shield of the present episode. Print it to see what was taken for what."""
        if self._shield is None and (tally := self._copied_tally):
            self._start().go_on(tally)
        return self._shield or self._start()

    def _start(self) -> MujocoShield:
        self._trail = self._trail or find_trail(self.env)
        model, data = simulation_at(self.env, self._trail)
        self._copied_tally = None
        if self._shield is None:
            self._shield = MujocoShield(model, data, **self._arguments)
        else:
            self._shield.reset(*(() if data is self._shield.data and model is self._shield.model else (model, data)))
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

    def step(self, action: Any, *arguments: Any, **keywords: Any) -> Any:
        shield = self.shield
        if shield.has_been_set() or data_at(self.env, self._trail) is not shield.data:
            self._start()  # the user has set a state since the last step
        ticks, shield.held_by = _Ticks(self.env, self._trail, shield, self._has_ended), ()
        *result, info = rerouted(shield.data, ticks, lambda: self.env.step(action, *arguments, **keywords))
        may_have_reset, self._has_ended = self._has_ended, any(result[2:])
        if may_have_reset and not any(ticks.counts):
            self._start()
            self._is_first = True
            return *result, {**info, "safe_el": outcome(False, FREE)}
        now = data_at(self.env, self._trail)
        if not any(ticks.counts) or shield.data.time > ticks.time or (now.time > ticks.time and not self._has_ended):
            raise RuntimeError(_UNSEEN)
        if shield.has_been_set() and not self._has_ended:
            raise RuntimeError(_SET)
        if shield.data.time == ticks.time:  # else a wrapper further in has begun the next episode
            ticks.is_costly |= shield.judge_pose()
        return *result, {**info, "safe_el": self._report(shield, ticks, info)}

    def _report(self, shield: MujocoShield, ticks: _Ticks, info: dict[str, Any]) -> Any:
        counts = ticks.counts
        found = outcome(ticks.is_costly, max(status for status, count in enumerate(counts) if count))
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

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None, **kwargs: Any) -> Any:
        """A vector environment gives this `info` as that of a step, so it has our key too."""
        given = {key: value for key, value in (("seed", seed), ("options", options)) if value is not None}
        observation, info = super().reset(**given, **kwargs)
        return observation, {**info, "safe_el": outcome(False, FREE)}


def shielded_in(env: Any) -> ShieldedEnv | None:
    """Return the `ShieldedEnv` among some wrappers, if there is one."""
    while env is not None and not isinstance(env, ShieldedEnv):
        env = getattr(env, "__dict__", {}).get("env")
    return env
