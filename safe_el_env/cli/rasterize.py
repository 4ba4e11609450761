"""`safe-el rasterize`."""

from argparse import Namespace

from safe_el_env.laws.setup import Setup
from safe_el_env.paper.raster import rasterize
from safe_el_env.scene.file import load_scene
from safe_el_env.viz import figures


def run(arguments: Namespace) -> None:
    out = arguments.out
    if out.is_dir() or out.suffix.lower() == ".png":
        raise ValueError(f"--out names the file for the balls, such as balls.npz, not {out}")
    setup = Setup(load_scene(arguments.scene))
    balls = rasterize(setup)
    balls.save(out)
    figures.save(figures.balls_figure(balls, setup.robot), out.with_suffix(".png"))
    print(f"Wrote {len(balls):,} balls to {out}, and drew them in {out.with_suffix('.png')}")
