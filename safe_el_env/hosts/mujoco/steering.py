"""One tick of MuJoCo behind the guard. It stands as the environment's controls give it, or is taken back and steered.

Taking a tick back restores the state from before it, to the bit. So the arms only ever move as MuJoCo moves them.
Every try of a steered tick is measured, and the one that comes nearest stands, even if that is the bare one.

When it is lost, the setpoint brakes while the arms are led back to it. After `GIVE_UP`, it may start anew from them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled, refill
from safe_el_env.base.jit import bind
from safe_el_env.formats.mjcf_model import Model, library, word
from safe_el_env.hosts.mujoco import ticks
from safe_el_env.hosts.mujoco.actuators import implicit_shares
from safe_el_env.hosts.mujoco.forces import MISS, Actuators, expect_release, new_attempt, write_controls, write_probe
from safe_el_env.hosts.mujoco.inertia import Inertia
from safe_el_env.hosts.mujoco.landing import Landing
from safe_el_env.hosts.mujoco.options import Options
from safe_el_env.laws.shaper import STREAM, TIP_STREAM
from safe_el_env.scene.model import BEYOND_LIMITS
from safe_el_env.shield.codes import BRAKING, FREE, LOST, SLOWED
from safe_el_env.shield.step import NOT_MEASURED, Stepper

CALM = 0.01  # s for which the law must be idle before the controls are offered again, or they would chatter
TRIES = 6  # a steered tick that misses is taken again, up to this often in all
SLOW = 0.3  # if a try still has this share of the last one's surprise, the response is measured
WILD = 3.0  # rad/s; a try with this much surprise says nothing of the next, which starts from the last tick's controls
# Of the margin: arms that stray less than the first are rejoined only once in `CALM`. Beyond the second, the setpoint
# brakes while they stray further.
CLOSE, FAR = 0.02, 0.2
GIVE_UP = 0.5  # s; arms that have been lost or stuck for this long may start anew from where they are
# A lost arm that is slower than this, in rad/s, and that all its tries bring no nearer to the setpoint, is jammed.
# Pulling it back would only wedge it with the motors' whole force, so it is just held for some seconds.
JAMMED, RESPITE = 0.1, 0.1
Step = Callable[[Model, Any], None]


class Diverged(Exception):
    """MuJoCo has found bad numbers in a tick. What it did about them stands, as it does without the shield."""


class Steering:
    """Takes MuJoCo's ticks, from the state that the data are in.

    Attributes:
        is_where_it_was: Returns whether the arms' positions and velocities are as the last tick left them.
        stray: How far the last tick left them from the setpoint at most, in metres.
        applied: The controls of the last tick, if it was steered.
        is_landing: Whether that tick was slowed for a hand to land.
    """

    is_where_it_was: Callable[[], bool]

    def __init__(
        self, model: Model, data: Any, motors: Actuators, inertia: Inertia, stepper: Stepper, landing: Landing,
        options: Options,
    ) -> None:  # fmt: skip
        self._model, self._data, self._mujoco = model, data, (mujoco := library())
        self._stepper, self._guard, n = stepper, stepper.guard, len(motors.joints)
        self._memory = memory = bundled(
            ticks.new_memory(motors, inertia, new_attempt(n, model.nv), options.max_acceleration, options.only_avoid)
        )
        self._what = int(mujoco.mjtState.mjSTATE_FULLPHYSICS) | int(mujoco.mjtState.mjSTATE_WARMSTART)
        self._saved, self._bare = np.zeros(mujoco.mj_stateSize(model, self._what)), np.zeros(n)
        self._ctrl, self._asked, self._best = data.ctrl, np.zeros(model.nu), np.zeros(model.nu)
        self._is_rk4 = word("mjtIntegrator", model.opt.integrator) == "rk4"
        self._kind = TIP_STREAM if stepper.memory.warm.steers_at_tip else STREAM
        self._calm_ticks, self.stray, self.is_landing = max(round(CALM / motors.dt), 1), 0.0, False
        self.applied: Array | None = None
        self._is_led, self._progress = stepper.memory.is_led, stepper.memory.progress
        state = stepper.guard.state
        self.is_where_it_was = bind(ticks.is_where_it_was, (memory,))
        self._drive = bind(write_controls, (memory.motors, memory.attempt))
        self._probe = bind(write_probe, (memory.motors, memory.attempt), 0)
        self._offer = bind(ticks.offer, (memory, landing, state), True, True, True)
        self._expect_release = bind(expect_release, (memory.motors, memory.attempt))
        self._take_back = bind(ticks.take_back, (memory,))
        self._command = bind(ticks.command, (memory, stepper.memory.ramp, state))
        self._want, self._miss = bind(ticks.want, (memory, state, self._bare), True, True), bind(ticks.miss, (memory,))
        self._stands, self._settle = (bind(each, (memory, state), True) for each in (ticks.stands, ticks.settle))
        self._watch = bind(ticks.watch, (memory, state, stepper.watch.comparison))
        self._start()

    def set_motors(self, motors: Actuators) -> None:
        refill(self._memory.motors, motors)

    def set_inertia(self, inertia: Inertia) -> None:
        refill(self._memory.inertia, inertia)

    def _start(self) -> None:
        limits, memory = self._guard.state.limits, self._memory
        q = memory.q.clip(limits.lower - BEYOND_LIMITS, limits.upper + BEYOND_LIMITS)
        self._stepper.reset(q, memory.v, is_new_start=False)
        self._idle_for, self._lost_for, self._is_new = self._calm_ticks, 0, True
        self._apart_for, self._respite = int((q != memory.q).any()), 0.0

    def _simulate(self, step: Step) -> None:
        """MuJoCo's reset puts the time back to 0, and leaves a warning."""
        data, kinds = self._data, self._mujoco.mjtWarning
        step(self._model, data)
        if data.time <= self._saved[0] or (
            self._saved[0] == 0 and data.warning.number[int(kinds.mjWARN_BADQPOS) : int(kinds.mjWARN_BADCTRL)].any()
        ):
            raise Diverged

    def _restore(self) -> None:
        self._mujoco.mj_setState(self._model, self._data, self._saved, self._what)

    def tick(self, step: Step, finish: Step) -> int:
        """Take a tick by `step`, which is `mj_step` or `mj_step2`. `finish` is the second. Return its status.

        After an error, such as Ctrl-C, the data are as before the tick. This object is then of no more use.
        """
        self._mujoco.mj_getState(self._model, self._data, self._saved, self._what)
        self._asked[:] = self._ctrl
        try:
            self._simulate(step)
            answer = self._offer(
                self._is_new, not (self._apart_for or self._is_led[0]), self._idle_for >= self._calm_ticks
            )
            self._is_new = False
            if answer == ticks.TAKEN:
                self.applied, self.stray, self._idle_for = None, 0.0, self._calm_ticks
                return FREE
            if answer == ticks.NOT_FINITE:
                raise Diverged
            self.is_landing = answer == ticks.LANDING
            return self._steer(step, finish)
        except Diverged:
            raise
        except BaseException:
            self._restore()
            self._ctrl[:] = self._asked
            raise

    def _steer(self, step: Step, finish: Step) -> int:
        """The environment gets its own controls back, as it may keep them for the next tick, or observe them."""
        mujoco, model, data, memory = self._mujoco, self._model, self._data, self._memory
        was_offered = self._idle_for >= self._calm_ticks and not self._apart_for
        self._restore()
        self._take_back()
        if self._is_rk4:  # `mj_step2` takes Euler's method for it
            memory.motors.shares[:] = implicit_shares(model, "euler" if step is finish else "rk4")
        if self._is_rk4 and step is not finish:
            mujoco.mj_forward(model, data)  # its forces were those of its last stage
            self._restore()  # early releases renew the solver's warm start there
        else:
            step = finish  # all that depends on the state alone still holds
        mujoco.mj_mulM(model, data, memory.attempt.momentum, memory.change)
        self._command()
        self._bare[:] = memory.attempt.reached
        if detours := self._stepper.detours:
            detours.push[:] = (self._bare - memory.v) / memory.motors.dt
        status = self._stepper.step(self._kind, memory.target, NOT_MEASURED)
        has_missed = self._follow_setpoint(step)
        has_braked = status >= BRAKING and self._progress["braked"][0]
        if not (has_braked or self._stands(has_missed)):
            status = max(status, BRAKING)
            self._restore()
            has_missed = self._follow_setpoint(step)
        self._idle_for = self._idle_for + 1 if status == SLOWED and not was_offered else 0
        self.applied = self._ctrl.copy()
        self._ctrl[:] = self._asked
        return LOST if self._is_lost(has_missed) else status

    def _follow_setpoint(self, step: Step) -> bool:
        """Take the tick that comes nearest to the setpoint's. Return whether even that misses it."""
        least, self._best[:] = self._want(self._lost_for > 0, self._respite <= 0), self._asked
        last_surprise, may_release, known = np.inf, True, self.applied
        for tries_left in reversed(range(TRIES)):
            self._drive()
            self._simulate(step)
            energy, missed, surprise = self._miss()
            if missed <= MISS or (energy <= least and (surprise <= MISS or not tries_left)):
                return bool(missed > MISS)
            if energy < least:
                least, self._best[:] = energy, self._ctrl
            self._restore()
            if surprise > WILD and known is not None:
                self._start_from(known, step)
                known = None
                continue
            is_slow, last_surprise = tries_left and surprise > max(SLOW * last_surprise, MISS), surprise
            if is_slow and may_release and self._expect_release():
                may_release = False
            elif is_slow and self._memory.attempt.rubs[0]:
                self._measure_response(step)
                may_release = False
        self._ctrl[:] = self._best
        self._simulate(step)
        return bool(self._miss()[1] > MISS)

    def _start_from(self, controls: Array, step: Step) -> None:
        """Take the arms' part of some controls for the last try."""
        attempt, motors = self._memory.attempt, self._memory.motors
        self._ctrl[motors.actuators["control"]] = controls[motors.actuators["control"]]
        self._simulate(step)
        self._miss()
        attempt.torque[:] = self._data.qfrc_actuator[motors.joints["dof"]]
        self._restore()

    def _measure_response(self, step: Step) -> None:
        """Ask MuJoCo what each joint's torque does, about the last try. A soft weld or a contact is like no inertia."""
        attempt, dofs = self._memory.attempt, self._memory.motors.joints["dof"]
        effects = np.linalg.inv(attempt.response)
        for j in range(len(dofs)):
            if change := self._probe(j):
                self._simulate(step)
                effects[:, j] = (self._data.qvel[dofs] - attempt.reached) / change
                self._restore()
        if np.linalg.eigvalsh(effects + effects.T).min() > 0:
            attempt.response[:] = np.linalg.inv(effects)
        attempt.rubs[0] = 0.0

    def _is_lost(self, has_missed: bool) -> bool:
        """Put the setpoint back on the arms if that is clear. Return whether they have strayed from it."""
        (is_off, stray), margin = self._watch(), self._guard.margins.margin
        is_growing, self.stray = stray > max(self.stray, FAR * margin), stray
        self._apart_for += 1
        self._respite -= self._memory.motors.dt
        if is_off and is_growing and has_missed and self._respite <= 0:
            self._respite = RESPITE * float(np.linalg.norm(self._memory.attempt.reached) < JAMMED)
        if self._settle(stray > CLOSE * margin or max(self._idle_for, self._apart_for) >= self._calm_ticks):
            self._apart_for, self._lost_for, self._respite = 0, 0, 0.0
            return False
        self._lost_for = self._lost_for + 1 if is_off else 0
        if is_growing or is_off:
            self._guard.pause()
        waited = self._lost_for if is_off else self._apart_for * has_missed
        if waited >= GIVE_UP / self._memory.motors.dt and waited % self._calm_ticks == 0:
            self._give_up(is_off)
        return bool(is_off)

    def _give_up(self, is_lost: bool) -> None:
        """Start anew, unless the arms are further inside a margin than the setpoint.

        Lost arms may be so if they touch nothing there, and the setpoint is outside that margin. So they can back out,
        but cannot creep nearer start by start.
        """
        checker, rounding, margins = self._guard.checker, 1e-6, self._guard.covers.pairs["margin"]
        arms, setpoint = (np.array(checker.gaps(q, 0.0)) for q in (self._memory.q, self._guard.q))
        may_enter = is_lost & (setpoint >= -rounding) & (arms > -margins)
        if (may_enter | (arms >= np.minimum(setpoint, 0) - rounding)).all():
            self._start()
