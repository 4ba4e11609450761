"""Draw the README's animation and the picture of the tasks, into docs/images."""

from pathlib import Path

import numpy as np
from common import CARRY, CLUTTERED, DODGE, PICK_PLACE, SIX_DOF_V1
from PIL import Image

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import atomic
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.sources import make
from safe_el_env.laws.choice import BARE
from safe_el_env.viz.video import captioned, write_video

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
SEED = 0


def start_of(scene: str) -> Array:
    with make(scene, None, render_mode="rgb_array") as env:
        env.reset(seed=1)
        return captioned(np.asarray(env.render()), scene.removeprefix("SafeEL/"), alarm=False)


if __name__ == "__main__":
    job, env = Job.prepare(PICK_PLACE, "swing", {"max_episode_steps": 130})
    env.close()
    write_video(job, (BARE, "smooth+shield"), SEED, IMAGES / "with_and_without.gif", every=2)
    tasks = Image.fromarray(np.hstack([start_of(each) for each in (SIX_DOF_V1, CLUTTERED, DODGE, CARRY, PICK_PLACE)]))
    with atomic(IMAGES / "tasks.png") as draft:
        tasks.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(draft, optimize=True)
