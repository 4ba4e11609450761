"""The `safe-el` command: its arguments, and how it fails."""

import argparse
import importlib
import io
import math
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneWarning
from safe_el_env.cli.options import add_environment_flags, add_web_flags, join_ranges
from safe_el_env.envs.arm import INNER_LOOPS
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.laws.choice import BARE, SHIELDED
from safe_el_env.laws.settings import LAWS
from safe_el_env.training.methods import METHODS

_SCENE_HELP = "a scene file, or an id such as SafeEL/TwoLink-v0"
_SOURCE_HELP = f"{_SCENE_HELP}; or module:function or module:id, for an environment with wrappers of your own"
_LAW_HELP = f"{', '.join((BARE, *LAWS))} or module:callable; each also with {SHIELDED}"
_POLICY_HELP = f"{', '.join(BUILT_IN)}; module:callable; or a Stable-Baselines3 .zip (loading one runs its code)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="safe-el", description="A safety filter for robot arms.")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, scene: str = _SCENE_HELP) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if scene:
            sub.add_argument("scene", metavar="SCENE", help=scene)
        return sub.add_argument

    add = command("demo", "run the paper's simulation with and without the filter", scene="")
    add("--out", type=Path, default=Path("out/demo"), metavar="DIR", help="default: %(default)s")
    add("--experiment", action="store_true", help="run the paper's 6-DOF experiment instead")
    add("--inner-loop", choices=INNER_LOOPS, default="torque", help="default: %(default)s")

    command("check", "say what was loaded, the parameters chosen, and which conditions hold")

    command("compile", "compile the kernels now, so that later runs start quickly", scene="")

    add = command("rasterize", "write the joint-space balls, and a picture of them beside the file")
    add("--out", type=Path, required=True, metavar="FILE", help="the .npz file to write")

    add = command("view", "open the PyBullet window or a page; sliders or a policy drive the arm")
    add("--policy", help=f"default: sliders. {_POLICY_HELP}")
    add("--law", help=f"default: the scene's. {_LAW_HELP}")
    add("--seed", type=int, default=0)
    add("--seconds", type=float, default=math.inf, help="stop after this long")
    add("--detour", action="store_true", help="the shield goes round what stalls the arm")
    add_web_flags(add)
    add("--covers", action="store_true", help="show the link covers")
    add("--joint-space", action="store_true", help="for two joints, show the joint space too")

    add = command("evaluate", "measure safety statistics; run it again to resume", _SOURCE_HELP)
    add("--policy", default="random", help=f"default: %(default)s. {_POLICY_HELP}")
    add("--law", nargs="+", action="extend", help=f"default: none, and the scene's. {_LAW_HELP}")
    add("--shield", action="store_const", const=True, help=f"the same as {SHIELDED} after each law")
    add("--episodes", type=int, default=100, metavar="N", help="for each law; default: %(default)s")
    add("--seed", type=int, default=0, help="of the first episode; default: %(default)s")
    add("--workers", type=int, metavar="W", help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--out", type=Path, metavar="DIR", help="default: out/SCENE-POLICY")
    add("--vec-normalize", metavar="FILE", help="a model's statistics, or 'none'; default: those beside it")
    add_environment_flags(add)

    add = command(
        "baselines", "train PPO with and without the shield, and compare; run it again to resume", _SOURCE_HELP
    )
    add("--method", choices=METHODS, nargs="+", action="extend", help="default: all")
    add("--steps", type=int, default=200_000, metavar="N", help="of each run; default: %(default)s")
    add("--seeds", type=int, default=3, metavar="N", help="runs of each method; default: %(default)s")
    add("--episodes", type=int, default=200, metavar="N", help="of each run's test; default: %(default)s")
    add("--workers", type=int, metavar="W", help="runs at a time; default: one for each core")
    add("--out", type=Path, metavar="DIR", help="default: out/SCENE-baselines")
    add_environment_flags(add)

    add = command("replay", "write an episode of an evaluation as a video, or show it on a page", scene="")
    add("folder", type=Path, metavar="DIR", help="the --out of the evaluation; its policy is loaded and run")
    add("--seed", type=int, help="default: the first")
    add("--law", nargs="+", action="extend", help="default: all that were run, side by side")
    add("--out", type=Path, metavar="FILE", help="a .gif or .mp4")
    add_web_flags(add)
    add("--joint-space", action="store_true", help="for two joints, show the joint space too")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0; 1 if a policy or worker failed; 2 for bad input; or 130 if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may have letters that the locale lacks
    arguments = _parser().parse_args(join_ranges(sys.argv[1:] if argv is None else argv))
    module = importlib.import_module(f"safe_el_env.cli.{arguments.command}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if arguments.command == "check" else "default", SceneWarning)
            warnings.showwarning = lambda message, *_: print(f"safe-el: note: {message}", file=sys.stderr)  # type: ignore[assignment]
            return module.run(arguments) or 0
    except (ValueError, OSError) as error:
        print(f"safe-el: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, BrokenExecutor) as error:
        stopped = isinstance(error, KeyboardInterrupt)
        resumes = arguments.command in ("evaluate", "baselines")
        resume = "; what is finished is kept, and the same command resumes" if resumes else ""
        print(f"safe-el: {'interrupted' if stopped else 'a worker died'}{resume}", file=sys.stderr)
        return 130 if stopped else 1
