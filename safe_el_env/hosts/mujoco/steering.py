"""One tick of MuJoCo behind the guard. It stands as the environment's controls give it, or is taken back and steered.

Taking a tick back restores the state from before it, to the bit. So the arms only ever move as MuJoCo moves them.

When it is lost, the setpoint brakes while the arms are drawn back to it. After `GIVE_UP`, it starts anew from them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind
from safe_el_env.formats.mjcf_model import Model, library, word
from safe_el_env.hosts.mujoco import ticks
from safe_el_env.hosts.mujoco.actuators import Actuators, write_controls
from safe_el_env.hosts.mujoco.landing import Landing
from safe_el_env.laws.shaper import STREAM, TIP_STREAM
from safe_el_env.shield.step import FREE, LOST, NOT_MEASURED, SLOWED, Stepper

CALM = 0.01  # s for which the law must be idle before the controls are offered again, or they would chatter
MISS, TRIES = 0.02, 3  # rad/s; a steered tick whose velocity is further off is taken again, up to this often in all
# Of the margin: arms that stray less than the first are rejoined only once in `CALM`. Beyond the second, the setpoint
# brakes while they stray further.
CLOSE, FAR = 0.02, 0.2
GIVE_UP = 0.5  # s; arms that have been lost for this long start anew from where they are
Step = Callable[[Model, Any], None]


class Steering:
    """Takes MuJoCo's ticks, from the state that the data are in.

    `stated` is the deceleration that the user vouches for, if any.

    Attributes:
        is_where_it_was: Returns whether the arms' positions and velocities are as the last tick left them.
        stray: The furthest that they have been from the setpoint, in metres.
        applied: The controls of the last tick, if it was steered.
    """

    is_where_it_was: Callable[[], bool]

    def __init__(
        self, model: Model, data: Any, motors: Actuators, stepper: Stepper, landing: Landing, stated: float | None
    ) -> None:
        self._model, self._data, self._mujoco, self._motors = model, data, (mujoco := library()), motors
        self._stepper, self._guard, self._memory = stepper, stepper.guard, ticks.new_memory(motors, stated)
        self._what = int(mujoco.mjtState.mjSTATE_FULLPHYSICS) | int(mujoco.mjtState.mjSTATE_WARMSTART)
        self._saved, self._controls = np.zeros(mujoco.mj_stateSize(model, self._what)), np.zeros(model.nu)
        self._is_rk4 = word("mjtIntegrator", model.opt.integrator) == "rk4"
        self._kind = TIP_STREAM if stepper.memory.warm.steers_at_tip else STREAM
        self._calm_ticks, self.stray = max(round(CALM / motors.dt), 1), 0.0
        self.applied: Array | None = None
        ours, state = (bundled(motors), bundled(self._memory)), stepper.guard.state
        self.is_where_it_was = bind(ticks.is_where_it_was, ours)
        self._drive = bind(write_controls, (ours[0], self._memory.reached, self._memory.wanted))
        self._offer = bind(ticks.offer, (*ours, landing, stepper.memory.ramp, state), True)
        self._want, self._miss = bind(ticks.want, (*ours, state)), bind(ticks.miss, ours)
        self._watch = bind(ticks.watch, (*ours, state, stepper.watch.comparison))
        self._settle = bind(ticks.settle, (*ours, state), True)
        self._start()

    def _start(self) -> None:
        self._stepper.reset(self._memory.q, self._memory.v, is_new_start=False)
        self._idle_for, self._apart_for, self._lost_for, self._last_stray = self._calm_ticks, 0, 0, 0.0

    def tick(self, step: Step, finish: Step) -> int:
        """Take a tick by `step`, which is `mj_step` or `mj_step2`. `finish` is the second. Return its status."""
        mujoco, model, data, motors = self._mujoco, self._model, self._data, self._motors
        mujoco.mj_getState(model, data, self._saved, self._what)
        step(model, data)
        mujoco.mj_mulM(model, data, motors.product, motors.qvel)
        is_offered = self._idle_for >= self._calm_ticks and not self._apart_for
        if self._offer(is_offered):
            self.applied = None
            return FREE
        mujoco.mj_setState(model, data, self._saved, self._what)
        status = self._stepper.step(self._kind, self._memory.target, NOT_MEASURED)
        self._idle_for = self._idle_for + 1 if status == SLOWED and not is_offered else 0
        self._follow_setpoint(step if self._is_rk4 else finish)  # all that depends on the state alone still holds
        return LOST if self._is_lost() else status

    def _follow_setpoint(self, step: Step) -> None:
        """The environment gets its own controls back, as it may keep them for the next tick, or observe them."""
        mujoco, model, data, motors = self._mujoco, self._model, self._data, self._motors
        self._want()
        self._controls[:] = motors.ctrl
        try:
            for tries_left in reversed(range(TRIES)):
                mujoco.mj_mulM(model, data, motors.product, self._memory.change)
                self._drive()
                step(model, data)
                if not tries_left or self._miss() <= MISS:
                    break
                mujoco.mj_setState(model, data, self._saved, self._what)
        finally:
            self.applied = motors.ctrl.copy()
            motors.ctrl[:] = self._controls

    def _is_lost(self) -> bool:
        """Put the setpoint back on the arms if that is clear. Return whether they have strayed from it."""
        (is_off, stray), margin, motors = self._watch(), self._guard.margins.margin, self._motors
        is_growing, self._last_stray = stray > max(self._last_stray, FAR * margin), stray
        self.stray, self._apart_for = max(self.stray, stray), self._apart_for + 1
        self._mujoco.mj_mulM(self._model, self._data, motors.product, motors.qvel)
        if self._settle(stray > CLOSE * margin or max(self._idle_for, self._apart_for) >= self._calm_ticks):
            self._apart_for = self._lost_for = 0
            return False
        self._lost_for = self._lost_for + 1 if is_off else 0
        if is_growing or is_off:
            self._guard.pause()
        if self._lost_for * motors.dt >= GIVE_UP:
            self._start()
        return bool(is_off)
