"""`safe-el rasterize`."""

from argparse import Namespace

from safe_el_env.control.plan import Plan
from safe_el_env.scene.file import load_scene
from safe_el_env.viz import figures


def run(arguments: Namespace) -> None:
    out = arguments.out
    if out.is_dir() or out.suffix.lower() == ".png":
        raise ValueError(f"--out names the file for the balls, such as balls.npz, not {out}")
    plan = Plan(load_scene(arguments.scene))
    plan.balls.save(out)
    figures.save(figures.balls_figure(plan.balls, plan.robot), out.with_suffix(".png"))
    print(f"Wrote {len(plan.balls):,} balls to {out}, and drew them in {out.with_suffix('.png')}")
