"""Plain MuJoCo models for the tests, and a judge of their contacts that owes nothing to the product."""

import gymnasium as gym
import mujoco
import numpy as np

JOINTS = ("pan", "lift", "elbow", "tilt", "roll")
TORQUES = (60, 90, 50, 12, 8)
HOME = (0.0, 0.1, 1.4, 1.64, 0.0)  # the hand points down
SLIDES = """
<body name="{0}left" pos="0 0.008 0.06"><joint name="{0}left" class="finger" axis="0 1 0"/><geom class="finger"/></body>
<body name="{0}right" pos="0 -0.008 0.06"><joint name="{0}right" class="finger" axis="0 -1 0"/><geom class="finger"/>
</body>"""
# Each finger is a parallelogram, which an equality closes.
LINKAGE = """
<body name="{0}left" pos="0 0.02 0.04"><joint name="{0}left" class="bar" axis="-1 0 0"/><geom class="bar"/>
  <body name="{0}left_pad" pos="0 0 0.04"><joint class="bar" axis="1 0 0"/><geom class="finger"/></body></body>
<body name="{0}left_bar" pos="0 0.035 0.04"><joint class="bar" axis="-1 0 0"/><geom class="bar"/></body>
<body name="{0}right" pos="0 -0.02 0.04"><joint name="{0}right" class="bar" axis="1 0 0"/><geom class="bar"/>
  <body name="{0}right_pad" pos="0 0 0.04"><joint class="bar" axis="-1 0 0"/><geom class="finger"/></body></body>
<body name="{0}right_bar" pos="0 -0.035 0.04"><joint class="bar" axis="1 0 0"/><geom class="bar"/></body>"""
LOOPS = """<equality><connect body1="left_bar" body2="left_pad" anchor="0 0 0.04"/>
<connect body1="right_bar" body2="right_pad" anchor="0 0 0.04"/></equality>
<contact><exclude body1="left_bar" body2="left_pad"/><exclude body1="right_bar" body2="right_pad"/></contact>"""
WALL = '<body name="wall" pos="-0.1 0.3 0.4"><geom type="box" size="0.5 0.03 0.4"/></body>'
VASE = '<body name="vase" pos="0.24 -0.24 0.2"><freejoint/><geom type="box" size="0.04 0.04 0.2" mass="0.4"/></body>'
AT_THE_WALL, AT_THE_VASE = (1.5, 0.6, 0.9, 0, 0), (-1.5, *HOME[1:])
CUBE = '<body name="cube" pos="0.334 0 0.015"><freejoint/><geom type="box" size="0.14 0.015 0.015" mass="0.1"/></body>'


def arm(prefix="", place='pos="0 0 0"', fingers=SLIDES):
    return f"""
<body name="{prefix}base" {place}><geom type="cylinder" size="0.07 0.05" pos="0 0 0.05"/>
 <body name="{prefix}turret" pos="0 0 0.17">
  <joint name="{prefix}pan" axis="0 0 1" range="-2.8 2.8"/><geom size="0.055"/>
  <body name="{prefix}upper">
   <joint name="{prefix}lift" range="-1.6 1.6"/><geom type="capsule" size="0.03" fromto="0 0 0.03 0 0 0.35"/>
   <body name="{prefix}fore" pos="0 0 0.35">
    <joint name="{prefix}elbow" range="-2.4 2.4"/><geom type="capsule" size="0.025" fromto="0 0 0 0 0 0.3"/>
    <body name="{prefix}wrist" pos="0 0 0.3">
     <joint name="{prefix}tilt" range="-2 2"/><geom type="capsule" size="0.02" fromto="0 0 0 0 0 0.07"/>
     <body name="{prefix}palm" pos="0 0 0.09">
      <joint name="{prefix}roll" axis="0 0 1" range="-3 3"/><geom type="box" size="0.02 0.05 0.015" pos="0 0 0.02"/>
      {fingers.format(prefix)}
</body></body></body></body></body></body>"""


def actuators(prefix="", kind="position", strength=1.0):
    def one(joint, torque):
        limit = f'"{-strength * torque} {strength * torque}"'
        gains = {
            "position": f'kp="{10 * torque}" kv="{torque}" forcerange={limit}',
            "velocity": f'kv="{2 * torque}" forcerange={limit}',
            "motor": f'gear="{strength * torque}" ctrlrange="-1 1"',
        }
        return f'<{kind} name="{prefix}{joint}" joint="{prefix}{joint}" {gains[kind]}/>'

    fingers = [f'<position joint="{prefix}{side}" kp="400" kv="10" forcerange="-20 20"/>' for side in ("left", "right")]
    return "".join([*map(one, JOINTS, TORQUES), *fingers])


def xml(world=WALL + VASE, arms=None, drives=None, more="", integrator="implicitfast"):
    return f"""<mujoco><compiler angle="radian"/><option integrator="{integrator}"/>
<default><joint axis="0 1 0" armature="0.1" damping="0.5"/>
 <default class="finger"><joint type="slide" range="0 0.035"/>
  <geom type="box" size="0.01 0.006 0.025" pos="0 0 0.005" condim="4" friction="2 0.05"/></default>
 <default class="bar"><joint range="-0.1 0.8"/><geom type="capsule" size="0.004" fromto="0 0 0 0 0 0.035"/></default>
</default>
<worldbody><geom name="floor" type="plane" size="2 2 1"/>{arms or arm()}{world}</worldbody>
<actuator>{actuators() if drives is None else drives}</actuator>{more}</mujoco>"""


def load(text=None):
    model = mujoco.MjModel.from_xml_string(text or xml())
    return model, go_home(model, mujoco.MjData(model))


def go_home(model, data, home=HOME):
    mujoco.mj_resetData(model, data)
    for joint in map(model.joint, range(model.njnt)):
        if (name := joint.name.rpartition("_")[2]) in JOINTS:
            data.qpos[joint.qposadr] = data.ctrl[model.actuator_trnid[:, 0] == joint.id] = home[JOINTS.index(name)]
    mujoco.mj_forward(model, data)
    return data


def touching(model, data):
    """Return the names of each two bodies that press on each other."""
    pairs = model.geom_bodyid[data.contact.geom[data.contact.dist < 0]].tolist()
    return {frozenset(model.body(body).name for body in pair) for pair in pairs}


def is_forbidden(pair):
    """The rule of the manual, for the names of these models. Only "vase" is avoided."""
    parts = [(name[:2], name[2:]) if name[1] == "_" else ("", name) for name in pair]
    in_hand = [part.startswith(("palm", "left", "right")) for _, part in parts]
    in_arm = [part in ("turret", "upper", "fore", "wrist") for _, part in parts]
    if all(in_hand):
        return len({prefix for prefix, _ in parts}) > 1
    if any(in_hand):
        return any(in_arm) or "vase" in pair or any(part == "base" for _, part in parts)
    return any(in_arm) and "cube" not in pair


def drive(shield, target, seconds, fingers=0.0, ramp=0.0):
    """Move the servos' targets, over `ramp` seconds. Return the outcomes, and all that touched."""
    model, data, outcomes, touched = shield.model, shield.data, [], set()
    start, dt = data.ctrl[:5].copy(), model.opt.timestep
    for tick in range(round(seconds / dt)):
        data.ctrl[:5] = start + min((tick + 1) * dt / max(ramp, dt), 1) * (target - start)
        data.ctrl[5:7] = fingers
        outcomes.append(shield.step())
        touched |= touching(model, data)
    return outcomes, touched


def reaching(x, z):
    """Return the joints that put the fingertips' middle at (x, 0, z), pointing down."""
    height = z + 0.155 - 0.17
    elbow = np.arccos((x**2 + height**2 - 0.35**2 - 0.3**2) / (2 * 0.35 * 0.3))
    lift = np.arctan2(x, height) - np.arctan2(0.3 * np.sin(elbow), 0.35 + 0.3 * np.cos(elbow))
    return np.array([0, lift, elbow, np.pi - lift - elbow, 0])


def thrash(model, data, step, seed, seconds=3.0):
    """Hold far, random controls in turn. Return whether a contact was forbidden, the costs, and the joints' travel."""
    rng, touched, cost, travel = np.random.default_rng(seed), False, 0.0, 0.0
    is_servo, joints = model.actuator_biasprm[:, 1] != 0, model.actuator_trnid[:, 0]
    low, high = np.where(is_servo, model.jnt_range[joints].T, [[-1.0], [1.0]])
    scale = np.where(~is_servo & (model.actuator_biasprm[:, 2] != 0), 3.0, 1.0)
    for tick in range(round(seconds / model.opt.timestep)):
        if tick % 300 == 0:
            data.ctrl[:] = scale * rng.uniform(low, high)
        cost += step()["cost"]
        touched = touched or (data.ncon > 0 and any(map(is_forbidden, touching(model, data))))
        travel += model.opt.timestep * np.linalg.norm(data.qvel[:5])
    return touched, cost, travel


class Cell(gym.Env):
    """The arm as an environment of someone else's. A `hard` reset compiles the model anew, as robosuite's does."""

    action_space = gym.spaces.Box(-3.0, 3.0, (7,), np.float64)
    observation_space = gym.spaces.Box(-100.0, 100.0, (7,), np.float64)

    def __init__(self, hard=False, split=False):
        self.text, self.hard, self.split = xml(), hard, split
        self.model, self.data = load(self.text)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.hard:
            self.model, self.data = load(self.text)
        return go_home(self.model, self.data).qpos[:7].copy(), {}

    def simulate(self):
        if not self.split:
            return mujoco.mj_step(self.model, self.data, nstep=20)
        for _ in range(20):
            mujoco.mj_step1(self.model, self.data)
            mujoco.mj_step2(self.model, self.data)

    def step(self, action):
        self.data.ctrl[:] = action
        self.simulate()
        return self.data.qpos[:7].copy(), -float(self.data.ctrl[0]), False, False, {"own": 1}


gym.register("PlainCell-v0", Cell, max_episode_steps=30)
