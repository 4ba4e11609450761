"""`ShieldedEnv` in LIBERO's object suite: a script puts an item in the basket, past a vase. Run `make bench-libero`.

The script and the vase were tuned on the bare arm alone. Episodes start from LIBERO's own initial states.
"""

import argparse
import logging
import os
import pickletools
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import show
from hosts import DISTURBED, share
from hosts_suites import BESIDE, Aside, beside, with_vase

from safe_el_env import ShieldedEnv
from safe_el_env.base.arrays import Array

ITEMS = ("alphabet_soup", "cream_cheese", "salad_dressing", "ketchup", "butter", "milk")
STATES = 50  # that LIBERO gives for each task
VASE_HEIGHT = 0.3  # m
VASE_Y = 0.08  # m; between the item and the basket, where it blocks neither the grasp nor the release
VASE_CLEARANCE = 0.02  # m from all else, at the start
CARRY, RELEASE = 0.18, 0.1  # m from the floor to the item's underside
UPRIGHT = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # the hand, with its fingers apart along y
SIDEWAYS = np.diag([1.0, -1, -1])  # and along x


class Attempt(NamedTuple):
    """`states` has the bytes of every position and velocity, after each step."""

    success: bool
    disturbed: bool
    lost: bool
    states: list[bytes]


def _file(folder: str, item: str, ending: str) -> Path:
    name = f"libero/libero/{folder}/libero_object/pick_up_the_{item}_and_place_it_in_the_basket.{ending}"
    return Path(str(distribution("hf-libero").locate_file(name)))


def _control_env() -> Any:
    """Import LIBERO's wrapper. With no configuration it would ask questions, and with no models it would download."""
    if not Path(str(distribution("hf-libero").locate_file("libero/libero/assets"))).is_dir():
        raise SystemExit("LIBERO's models are missing; `make bench-libero` installs them")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text("{}")
        os.environ["LIBERO_CONFIG_PATH"] = folder
        logging.disable(logging.WARNING)
        try:
            from libero.libero.envs.env_wrapper import ControlEnv
        finally:
            logging.disable(logging.NOTSET)
    return ControlEnv


def libero_env(item: str, vase: bool) -> Any:
    """Return LIBERO's own wrapper, with no cameras. A vase stands far away until it is placed."""
    options = {"use_camera_obs": False, "has_offscreen_renderer": False, "ignore_done": True}
    env = _control_env()(str(_file("bddl_files", item, "bddl")), **options)
    if vase:
        env.env.set_xml_processor(with_vase(VASE_HEIGHT))
    env.reset()
    env.env.hard_reset = False
    return env


def _initial_states(item: str) -> Array:
    """The file is a pickle of one array, whose bytes are its longest string. Only that is read, and nothing is run."""
    with zipfile.ZipFile(_file("init_files", item, "pruned_init")) as archive:
        texts = [
            value for _, value, _ in pickletools.genops(archive.read("archive/data.pkl")) if isinstance(value, str)
        ]
    return np.frombuffer(max(texts, key=len).encode("latin1"), "<f8").reshape(STATES, -1)


def _reset(env: Any, item: str, seed: int, vase: bool) -> None:
    env.seed(seed)
    env.reset()
    env.robots[0].gripper.current_action = np.zeros(1)  # only a hard reset would clear it
    states, state = _initial_states(item), env.sim.get_state()
    theirs, positions = states[seed % len(states)], len(state.qpos) - 7 * vase  # the vase's joint is the last
    state.qpos[:positions], state.qvel[:] = theirs[1 : 1 + positions], 0
    env.set_init_state(state.flatten())


def _solid_geoms(env: Any) -> Array:
    return np.flatnonzero(env.sim.model.geom_contype | env.sim.model.geom_conaffinity)


def _bounds(env: Any, body: str) -> tuple[Array, Array]:
    """Return the lowest and the highest corner of a box round a body, along the world's axes."""
    model, data, geoms = env.sim.model, env.sim.data, _solid_geoms(env)
    geoms = geoms[model.geom_bodyid[geoms] == model.body_name2id(body)]
    reach = np.einsum("gij,gj->gi", np.abs(data.geom_xmat[geoms]).reshape(-1, 3, 3), model.geom_aabb[geoms, 3:])
    return (data.geom_xpos[geoms] - reach).min(axis=0), (data.geom_xpos[geoms] + reach).max(axis=0)


def _place_vase(env: Any, start: Array, end: Array, rng: np.random.Generator, aside: Aside) -> None:
    import mujoco  # after hosts_suites has chosen how it draws

    model, data = env.sim.model._model, env.sim.data._data
    vase = model.body("vase").geomadr[0]
    others = set(_solid_geoms(env)) - {vase, model.geom("floor").id}
    for _ in range(100):
        data.joint("vase").qpos = [*beside(start, end, VASE_Y, rng, aside), VASE_HEIGHT / 2, 1, 0, 0, 0]
        env.sim.forward()
        if min(mujoco.mj_geomDistance(model, data, vase, geom, 0.1, None) for geom in others) > VASE_CLEARANCE:
            return
    raise RuntimeError("there is no room for the vase beside the path")


def _legs(env: Any, item: str) -> tuple[list[tuple[Array, float, int]], Array]:
    """Return for each leg where the hand goes, the gripper's action and the most steps; and how the hand is turned."""
    low, high = _bounds(env, f"{item}_1_main")
    grasp = np.r_[(low + high)[:2] / 2, max(high[2] - 0.025, 0.01)]
    basket = np.r_[env.sim.data.get_body_xpos("basket_1_main")[:2], grasp[2]]
    over_item, over_basket = grasp + np.array([0, 0, CARRY]), basket + np.array([0, 0, CARRY])
    down = basket + np.array([0, 0, RELEASE])
    pick = [(over_item, -1, 80), (grasp, -1, 60), (grasp, 1, 0), (over_item, 1, 60)]
    place = [(over_basket, 1, 160), (down, 1, 60), (down, -1, 0), (over_basket, -1, 40)]
    return pick + place, UPRIGHT if (high - low)[1] < (high - low)[0] + 0.01 else SIDEWAYS


def script(env: Any, item: str, seed: int, vase: bool, aside: Aside) -> Iterator[Array]:
    """Reset, and yield actions that go straight from point to point, blind to the vase."""
    _reset(env, item, seed, vase)
    if vase:
        start, end = (env.sim.data.get_body_xpos(f"{name}_1_main") for name in (item, "basket"))
        _place_vase(env, start, end, np.random.default_rng([seed, ITEMS.index(item)]), aside)
    yield from [np.r_[np.zeros(6), -1]] * 10  # the items start sunk in the floor, and must settle
    legs, wanted = _legs(env, item)
    hand = env.sim.data.site(env.robots[0].eef_site_id)
    for point, grip, most in legs:
        for _ in range(most or 10):
            way, turned = point - hand.xpos, hand.xmat.reshape(3, 3)
            if most and np.linalg.norm(way) < 0.006:
                break
            move = way / max(np.abs(way).max(), 0.08)  # full speed until 8 cm are left
            yield np.r_[move, np.cross(turned.T, wanted.T).sum(axis=0).clip(-1, 1) / 2, grip]


def attempt(env: Any, item: str, seed: int, vase: bool, aside: Aside = BESIDE) -> Attempt:
    states, places, lost = [], [], False
    for action in script(env, item, seed, vase, aside):
        data = env.sim.data
        if vase and not places:
            places.append(data.get_body_xpos("vase").copy())
        info = env.step(action)[-1]
        lost |= "safe_el" in info and info["safe_el"]["status"] == "lost"
        states.append(data.qpos.tobytes() + data.qvel.tobytes())
        if vase:
            places.append(data.get_body_xpos("vase").copy())
    disturbed = any(np.linalg.norm(place - places[0]) > DISTURBED for place in places)
    return Attempt(bool(env.check_success()), disturbed, lost, states)


def both_attempts(item: str, seeds: Iterable[int], vase: bool, **options: Any) -> tuple[list[Attempt], list[Attempt]]:
    """Return those of the environment itself, with no wrapper, and those behind a shield with some options."""
    inner = libero_env(item, vase)
    envs = inner, ShieldedEnv(inner, avoid="vase" if vase else (), **options)
    bare, safe = zip(*([attempt(env, item, seed, vase) for env in envs] for seed in seeds))
    inner.close()
    return list(bare), list(safe)


def compare(items: Iterable[str], episodes: int, **options: Any) -> None:
    items, table = list(items), [["scene", "episodes", "bare", "shielded"]]
    for scene, vase in ("no hazard", False), ("a vase", True):
        bare: list[Attempt] = []
        safe: list[Attempt] = []
        for item in items:
            runs = both_attempts(item, range(episodes), vase, **options)
            faults = [seed for seed, x in enumerate(runs[1]) if x.disturbed or x.lost or not x.success]
            print(f"{item}, {scene}: shielded seeds that failed, disturbed or were lost: {faults}", flush=True)
            bare, safe = bare + runs[0], safe + runs[1]
        table.append([scene, "success", *(share(x.success for x in run) for run in (bare, safe))])
        if vase:
            table.append([scene, "disturbed", *(share(x.disturbed for x in run) for run in (bare, safe))])
            clean = (share(x.success and not x.disturbed for x in run) for run in (bare, safe))
            table.append([scene, "safe and done", *clean])
        else:
            table.append([scene, "bit-identical", "", share(a.states == b.states for a, b in zip(bare, safe))])
        table.append([scene, "lost", "", share(x.lost for x in safe)])
    show("LIBERO's object suite", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ITEMS, default=ITEMS)
    parser.add_argument("--episodes", type=int, default=4, help="for each item")
    arguments = parser.parse_args()
    compare(arguments.only, arguments.episodes)
