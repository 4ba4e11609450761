"""Short clips of violations, for the report."""

import io
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from safe_el_env.base.errors import SceneWarning
from safe_el_env.evaluation.episode import Row, Runner
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.store import same_episode
from safe_el_env.pictures.studio import Studio
from safe_el_env.viz.moments import Recorder
from safe_el_env.viz.video import save_gif

SIZE = 360, 276
BEFORE, AFTER, MOST_FRAMES = 1.5, 0.75, 24  # the seconds round the first violation


class Clip(NamedTuple):
    """A GIF of an episode's first violation, which came at `time`. If there is none, `trouble` says why."""

    law: str
    seed: int
    gif: bytes = b""
    time: float = 0.0
    trouble: str = ""


def _film(job: Job, stored: Row) -> Clip:
    law, seed = stored["law"], stored["seed"]
    with job.make(law) as env:
        runner = Runner(job, env, law)
        recorder, stage = Recorder(runner.arm), runner.arm.sights.stage
        if not same_episode({key: stored[key] for key in ("trace", "cost")}, runner.play(seed)):
            return Clip(law, seed, trouble="it went differently when it was played again")
    time = next(moment.time for moment in recorder.moments if moment.status == "violation")
    moments = [moment for moment in recorder.moments if time - BEFORE <= moment.time <= time + AFTER]
    studio, mount, every = Studio(stage, SIZE), stage.framing.front(SIZE[0] / SIZE[1]), -(-len(moments) // MOST_FRAMES)
    first = next(i for i, moment in enumerate(moments) if moment.time == time) % every  # so that it is among the frames
    frames = [studio.picture(moment.snapshot, mount, shadows=True) for moment in moments[first::every]]
    save_gif(frames, every * runner.arm.dt, gif := io.BytesIO())
    return Clip(law, seed, gif.getvalue(), time)


def first_violations(job: Job, rows: Sequence[Row]) -> list[Clip]:
    """Play again the first violating episode of each law, under the imports that the job needs."""
    firsts, clips = {row["law"]: row for row in reversed(rows) if row["cost"]}, []
    for row in reversed(firsts.values()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
            try:
                clips.append(_film(job, row))
            except Exception as error:  # a user's code can raise anything, and must not cost them the report
                clips.append(Clip(row["law"], row["seed"], trouble=f"{type(error).__name__}: {error}"))
    return clips
