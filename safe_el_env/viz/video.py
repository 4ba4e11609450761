"""Animations of episodes."""

import io
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import missing_extra, unknown
from safe_el_env.base.files import atomic
from safe_el_env.base.progress import progress
from safe_el_env.evaluation.episode import Row, Runner
from safe_el_env.evaluation.job import Job
from safe_el_env.laws.choice import BARE
from safe_el_env.viz.joint_space import JointSpaceView

FORMATS = (".gif", ".mp4")


def captioned(frame: Array, text: str, alarm: bool) -> Array:
    image = Image.fromarray(frame)
    ImageDraw.Draw(image).text((48, 14), text, "#c00000" if alarm else "#202020", ImageFont.load_default(18))
    return np.asarray(image)


def film(
    job: Job, law: str, seed: int, every: int, joint_space: bool, most: int | None
) -> tuple[list[Array], Row, float]:
    with job.make(law, render_mode="rgb_array") as env, progress(f"filming {law}", 0, "frame") as bar:
        runner, frames = Runner(job, JointSpaceView(env) if joint_space else env, law), list[Array]()
        shield = runner.arm.cascade.shield
        title = "no filter" if law == BARE else f"filter: {law}" + ", with detours" * bool(shield and shield.detours)

        def shoot() -> None:
            cost, picture = runner.env.statistics()["cost"], runner.env.render()
            violations = f"; violating steps: {cost:.0f}" if cost else ""
            frames.append(captioned(np.asarray(picture), title + violations, cost > 0))
            bar.update()

        steps = itertools.count()
        row = runner.play(seed, lambda: shoot() if next(steps) % every == 0 and len(frames) != most else None)
        shoot()
    return frames, row, every * runner.arm.dt


def joined(films: Sequence[Sequence[Array]], stack: Callable[[list[Array]], Array] = np.hstack) -> list[Array]:
    """Put some films side by side. One that ends early keeps its last frame."""
    return [stack([film[min(i, len(film) - 1)] for film in films]) for i in range(max(map(len, films)))]


def save_gif(frames: Sequence[Array], seconds_a_frame: float, file: Path | io.BytesIO) -> None:
    """One palette for all frames keeps the file small and the colours still."""
    sample = Image.fromarray(np.vstack(frames[:: len(frames) // 12 + 1])[::2, ::2])
    palette = sample.quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (Image.fromarray(x).quantize(palette=palette, dither=Image.Dither.NONE) for x in frames)
    first.save(file, "GIF", save_all=True, append_images=rest, duration=max(1000 * seconds_a_frame, 20), loop=0)


def write_gif(frames: Sequence[Array], seconds_a_frame: float, path: Path) -> None:
    with atomic(path) as draft:
        save_gif(frames, seconds_a_frame, draft)


def write_video(
    job: Job, laws: Sequence[str], seed: int, path: Path, *, every: int = 1, speed: float = 1.0,
    joint_space: bool = False, most_frames: int | None = None,
) -> list[Row]:  # fmt: skip
    """Play a seed under each law, and write them side by side. Return the episodes' rows."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{path}: {unknown('video format', path.suffix, FORMATS)}")
    imageio: Any = None
    if path.suffix.lower() == ".mp4":
        try:
            import imageio.v2 as imageio  # type: ignore[no-redef]
            import imageio_ffmpeg  # noqa: F401
        except ImportError:
            raise ValueError(missing_extra("writing .mp4 (but not .gif)", "video")) from None
    films, rows, seconds = zip(*(film(job, law, seed, every, joint_space, most_frames) for law in laws))
    frames = joined(films, np.vstack if joint_space else np.hstack)
    if imageio:
        with atomic(path) as draft:
            imageio.mimwrite(draft, frames, fps=speed / seconds[0])
    else:
        write_gif(frames, seconds[0] / speed, path)
    return list(rows)
