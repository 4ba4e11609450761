"""The shield inside a step of MuJoCo. It reads the robot and its surroundings from the running model."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypedDict

from safe_el_env.base.arrays import Array, finite_number
from safe_el_env.base.errors import SceneError
from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.formats.mjcf_model import Model, library, name_of, word
from safe_el_env.hosts.mujoco.actuators import read_actuators, too_stiff, usual_deceleration
from safe_el_env.hosts.mujoco.anatomy import WHERE, find_anatomy
from safe_el_env.hosts.mujoco.arms import arm_scene, fingerprint
from safe_el_env.hosts.mujoco.contacts import ContactJudge, seated_pairs
from safe_el_env.hosts.mujoco.steering import Steering, Step
from safe_el_env.hosts.mujoco.summary import summary
from safe_el_env.hosts.mujoco.things import Things
from safe_el_env.hosts.mujoco.ticks import LONGEST_STOP
from safe_el_env.laws.choice import LawSource, choose, parse_law
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.file import add_note
from safe_el_env.shield.step import FREE, STATUSES, Stepper
from safe_el_env.shield.watch import EXACT

LOOK = 0.01  # s between two looks at what is avoided or carried
TOO_STIFF = "are too stiff for the shield, which may be lost and collide; lower kv or the timestep, or raise armature"
Names = str | Iterable[str]


class Outcome(TypedDict):
    """`cost` is 1.0 if MuJoCo found a forbidden contact, and else 0.0."""

    cost: float
    intervened: bool
    status: str


def outcome(is_costly: bool, status: int) -> Outcome:
    return {"cost": 1.0 if is_costly else 0.0, "intervened": status != FREE, "status": STATUSES[status]}


def _names(value: Names, argument: str) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'{argument} must be a name or a list of names, such as ["a", "b*"], not {value!r}')
    return names


@dataclass(frozen=True)
class Options:
    """The arguments of `MujocoShield`, as far as they can be checked without a model."""

    avoid: tuple[str, ...]
    joints: tuple[str, ...] | None
    hand: tuple[str, ...] | None
    margin: float
    law: LawSource
    max_acceleration: float | None
    active: bool

    @classmethod
    def checked(
        cls, avoid: Names | None, joints: Names | None, hand: Names | None, margin: float, law: LawSource,
        max_acceleration: float | None, active: bool,
    ) -> "Options":  # fmt: skip
        if not 0 < (margin := finite_number(margin, "margin")) <= 0.5:
            raise ValueError(f"margin is in metres, and must be above 0 and at most 0.5, not {margin}")
        if max_acceleration is not None:
            max_acceleration = finite_number(max_acceleration, "max_acceleration")
            if max_acceleration <= 0:
                raise ValueError("max_acceleration must be above zero")
        if parse_law(law).law in RESHAPING:
            raise ValueError(f"the law {law!r} needs a raster, which cannot follow a running model; use 'smooth'")
        if active not in (True, False):
            raise ValueError(f"active must be True or False, not {active!r}")
        named = (x if x is None else _names(x, key) for x, key in ((joints, "joints"), (hand, "hand")))
        avoided = () if avoid is None else _names(avoid, "avoid")
        return cls(avoided, next(named), next(named), margin, law, max_acceleration, bool(active))


class MujocoShield:
    """Steps a MuJoCo simulation, and changes the arms' controls only where it must. docs/mujoco.md is its manual.

    Args:
        avoid: Bodies that no part of an arm, and nothing that it holds, may touch. Names may have wildcards.
        joints: The arms' joints, without the fingers'. By default they are found.
        hand: The body of each hand. It, and all beyond it, may touch what is fixed. By default it is found.
        margin: How far, in metres, the arms are kept from all that they may not touch.
        law: What steers them: "smooth", "standard", "none" or a callable.
        max_acceleration: How hard they can brake, as a norm. By default that is worked out anew at every tick.
        active: If False, it changes nothing, and only judges the contacts.
    """

    model: Model
    data: Any

    def __init__(
        self, model: Model, data: Any, avoid: Names | None = None, *, joints: Names | None = None,
        hand: Names | None = None, margin: float = DEFAULT_MARGIN, law: LawSource = "smooth",
        max_acceleration: float | None = None, active: bool = True,
    ) -> None:  # fmt: skip
        self._options = Options.checked(avoid, joints, hand, margin, law, max_acceleration, active)
        self._mujoco, self._things = library(), Things()
        self._setups: dict[str, Setup] = {}  # that of the last robot, by its fingerprint
        self.reset(model, data)

    def reset(self, model: Model | None = None, data: Any = None) -> None:
        """Begin an episode, from the state and the model as they are now. Give both if they have been made anew."""
        if model is not None or data is not None:
            self._check(model, data)
            self.model, self.data, self._solved = model, data, self._mujoco.MjData(model)
        model, data, solved, options = self.model, self.data, self._solved, self._options
        self._steering: Steering | None = None
        self._is_ready = False
        self._anatomy = anatomy = find_anatomy(model, options.joints, options.hand, options.avoid)
        solved.qpos[:], solved.mocap_pos[:], solved.mocap_quat[:] = data.qpos, data.mocap_pos, data.mocap_quat
        self._mujoco.mj_fwdPosition(model, solved)  # the user's own data stay as they are, to the last bit
        seated = seated_pairs(model, anatomy, solved)
        self._contacts = ContactJudge(model, data, anatomy, seated)
        if options.active:
            self._refuse_what_cannot_be_taken_back()
            motors, setup = read_actuators(model, data, anatomy.joints, solved), self._setup()
            setup.robot.check_within_limits(data.qpos[motors.joints["position"]], "the state", 0.1)
            if stiff := ", ".join(too_stiff(model, motors)):
                add_note(setup.scene, f"{WHERE}: the servos of {stiff} {TOO_STIFF}")
            stepper = Stepper(setup, choose(setup, options.law, True), motors.dt, EXACT)
            self._things.start(model, solved, anatomy, seated, stepper)
            self._steering = Steering(model, data, motors, stepper, self._things.landing, options.max_acceleration)
        self._ticks_a_look, self._ticks = max(round(LOOK / model.opt.timestep), 1), 0
        self._is_ready = True

    def _check(self, model: Model, data: Any) -> None:
        mujoco = self._mujoco
        if not (isinstance(model, mujoco.MjModel) and isinstance(data, mujoco.MjData)):
            got = " and ".join(type(each).__name__ for each in (model, data))
            raise TypeError(f"expected a mujoco.MjModel and its MjData, not {got}; for an environment, use ShieldedEnv")
        if (len(data.qpos), len(data.ctrl), len(data.geom_xpos)) != (model.nq, model.nu, model.ngeom):
            raise ValueError("the data were made for another model")

    def _refuse_what_cannot_be_taken_back(self) -> None:
        mujoco, options = self._mujoco, self.model.opt
        if options.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)):
            raise SceneError(f'{WHERE} lets bodies sleep, and they would sleep through the brake; set sleep="disable"')
        if word("mjtIntegrator", options.integrator) == "rk4" and mujoco.get_mjcb_control():
            raise SceneError(f"{WHERE}: with RK4, a control callback would overrule the shield; use another integrator")

    def _setup(self) -> Setup:
        model, anatomy, options = self.model, self._anatomy, self._options
        if (key := fingerprint(model, anatomy)) not in self._setups:
            usual = options.max_acceleration or usual_deceleration(model, anatomy.joints, self._solved)
            scene = arm_scene(model, anatomy, math.sqrt(2 * usual * LONGEST_STOP))
            self._setups = {key: Setup(scene, None, usual, options.margin, has_motors=False)}
        return self._setups[key]

    def is_current(self) -> bool:
        """Return whether the arms are as the last `step` or `reset` left them."""
        return self._is_ready and (self._steering is None or self._steering.is_where_it_was())

    def step(self) -> Outcome:
        """Take one step of the physics, in place of `mujoco.mj_step(model, data)`."""
        if not self.is_current():
            raise RuntimeError("an arm's position or velocity has been set since the last step; call reset() after it")
        return outcome(*self.tick(self._mujoco.mj_step, self._mujoco.mj_step2))

    def tick(self, step: Step, finish: Step) -> tuple[bool, int]:
        """Take a tick as `Steering.tick` does. Return whether it costs, and its status."""
        if self._steering is None:
            step(self.model, self.data)
            return self._contacts.judge(), FREE
        status, is_costly = self._steering.tick(step, finish), self._contacts.judge()
        if self._ticks % self._ticks_a_look == 0:
            self._things.look(self.data, self._contacts.held)
        self._ticks += 1
        return is_costly, status

    @property
    def joint_names(self) -> list[str]:
        """The joints of the arms, which the shield may drive."""
        return [name_of(self.model, "joint", joint) for joint in self._anatomy.joints]

    @property
    def contacts(self) -> list[tuple[str, str]]:
        """The names of each two bodies that have made a forbidden contact since the reset."""
        return sorted(self._contacts.forbidden)

    @property
    def stray(self) -> float:
        """A bound on how far, in metres, any point of the arms has been from the proved path since the reset."""
        return self._steering.stray if self._steering else 0.0

    @property
    def controls(self) -> Array:
        """The controls with which the last tick was taken. `data.ctrl` keeps those that were asked for."""
        applied = self._steering.applied if self._steering else None
        return (self.data.ctrl if applied is None else applied).copy()

    def __str__(self) -> str:
        setup = next(iter(self._setups.values()), None)
        return summary(self.model, self._anatomy, self._contacts.held, setup, self._options.max_acceleration)
