"""`safe-el compile`: use each feature once, so that no later run waits for a compiler."""

import warnings
from argparse import Namespace

import numpy as np

from safe_el_env.base.files import cache_folder
from safe_el_env.control.filter import VelocityFilter
from safe_el_env.control.shield import Shield
from safe_el_env.evaluation.job import make

_FIXED, _CHANGING, _RASTER = "SafeEL/SixDof-v0", "SafeEL/Dodge-v0", "SafeEL/TwoLink-v0"


def _use_environments() -> None:
    for scene, law, inner_loop in (
        (_RASTER, "nearby", "servo"),
        (_FIXED, "smooth", "torque"),
        (_CHANGING, None, "torque"),
    ):
        with make(scene, law, inner_loop=inner_loop) as env:
            env.reset(seed=0)
            env.step(env.action_space.sample())


def _use_filters() -> None:
    for scene in (_RASTER, _FIXED):
        safe = VelocityFilter.from_scene(scene)
        qs = np.zeros((2, len(safe.joint_names or ())))
        safe.batch(qs, qs)
        safe.barriers(qs[0])


def _use_the_shield() -> None:
    shield, q = Shield(_CHANGING, 1 / 30), np.zeros(6)
    shield.reset(q)
    shield.move("cart", [1, 0, 0])
    shield.set_points(np.eye(3))
    shield.step(velocity=q, measured=q + 0.1)


def run(arguments: Namespace) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _use_environments()
        _use_filters()
        _use_the_shield()
    print(f"The kernels are compiled, in {cache_folder() / 'kernels'}")
