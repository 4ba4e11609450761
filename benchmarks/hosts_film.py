"""Film robosuite's PickPlaceCan with a vase, bare and behind the shield, into docs/images."""

from typing import Any

from hosts_suites import robosuite_env, script
from pictures import IMAGES

from safe_el_env import ShieldedEnv
from safe_el_env.base.arrays import Array
from safe_el_env.viz.video import captioned, joined, write_gif

TASK, SEED, EVERY, SPEED = "PickPlaceCan", 0, 5, 3.0


def film(inner: Any, active: bool) -> list[Array]:
    import mujoco  # after hosts_suites has chosen how it draws

    env, frames, camera = ShieldedEnv(inner, avoid="vase", active=active), [], mujoco.MjvCamera()
    camera.lookat, camera.distance, camera.azimuth, camera.elevation = [0.05, 0.03, 1.0], 1.35, 165, -25
    looks, cost = mujoco.MjvOption(), 0.0
    looks.geomgroup[0], looks.sitegroup[:] = 0, 0  # robosuite's collision shapes and markers
    with mujoco.Renderer(env.shield.model, 368, 480) as renderer:
        for step, action in enumerate(script(env, TASK, SEED, vase=True)):
            cost += env.step(action)[-1]["safe_el"]["cost"]
            if step % EVERY == 0:
                renderer.update_scene(env.shield.data, camera, looks)
                title = ("ShieldedEnv" if active else "bare") + (f"; violating steps: {cost:.0f}" if cost else "")
                frames.append(captioned(renderer.render(), title, alarm=cost > 0))
    return frames


if __name__ == "__main__":
    inner = robosuite_env(TASK, vase=True, hard_reset=False)
    frames = joined([film(inner, active) for active in (False, True)])
    write_gif(frames, EVERY / inner.control_freq / SPEED, IMAGES / "mujoco.gif")
