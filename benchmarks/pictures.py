"""Draw the README's animation and the pictures of the tasks, into docs/images."""

from pathlib import Path

import numpy as np
from common import CARRY, CLUTTERED, DODGE, PICK_PLACE, SIX_DOF_V1
from PIL import Image

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import atomic
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.sources import make
from safe_el_env.laws.choice import BARE
from safe_el_env.viz.video import captioned, film, joined, write_gif

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
SEED = 0


def start_of(scene: str) -> Array:
    with make(scene, None, render_mode="rgb_array") as env:
        env.reset(seed=1)
        return captioned(np.asarray(env.render()), scene.removeprefix("SafeEL/"), alarm=False)


def write_starts(name: str, rows: list[list[str]]) -> None:
    picture = Image.fromarray(np.vstack([np.hstack([start_of(scene) for scene in row]) for row in rows]))
    with atomic(IMAGES / name) as draft:
        picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(draft, optimize=True)


if __name__ == "__main__":
    films = []
    for law, detour in ((BARE, False), ("smooth+shield", False), ("smooth+shield", True)):
        job, env = Job.prepare(PICK_PLACE, "goal", {"max_episode_steps": 140, "detour": detour})
        env.close()
        frames, _, seconds = film(job, law, SEED, 2, False, None)
        films.append(frames)
    write_gif(joined(films), seconds, IMAGES / "with_and_without.gif")
    write_starts("tasks.png", [[SIX_DOF_V1, CLUTTERED, DODGE, CARRY, PICK_PLACE]])
    write_starts("levels.png", [[f"SafeEL/{kind}{level}-v0" for level in "123"] for kind in ("Reach", "Track")])
