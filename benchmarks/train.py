"""Train PPO with the filter and without, count every violation on the way, and draw the curves.

Usage: python benchmarks/train.py [two-link] [six-dof] [--share X]. It needs the sb3 extra.
"""

import argparse
import functools
import json
import time

import gymnasium as gym
import numpy as np
from common import OUT, SIX_DOF, TWO_LINK, show
from matplotlib.figure import Figure

from safe_el_env import evaluate
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.viz.figures import COLORS, save

TWO_LINK_STEPS, SIX_DOF_MINUTES, NEW_SEEDS = 400_000, 18, 1_000_000


def train(env_id: str, law: str, seed: int, steps: float, seconds: float, episodes: int) -> dict:
    """Train until `steps` or `seconds` run out, then evaluate on seeds that training never used."""
    import torch  # here, so that environment workers do without it
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

    torch.set_num_threads(1)
    six, start = env_id == SIX_DOF, time.monotonic()
    make = functools.partial(gym.make, f"safe_el_env:{env_id}", safety_filter=law != "none")
    envs = make_vec_env(make, 4 if six else 16, seed=100 * seed, vec_env_cls=SubprocVecEnv if six else DummyVecEnv)
    log: dict = {"id": env_id, "law": law, "seed": seed, "steps": 0, "violating_steps": 0, "episodes": []}

    def done() -> float:
        return max(log["steps"] / steps, (time.monotonic() - start) / seconds)

    def watch(local: dict, _: dict) -> bool:
        for info in local["infos"]:
            log["steps"] += 1
            log["violating_steps"] += int(info["cost"])
            if "episode" in info:
                row = (log["steps"], info["episode"]["r"], info["is_success"], log["violating_steps"])
                log["episodes"].append([float(value) for value in row])
        return done() < 1

    model = PPO(
        "MlpPolicy", envs, n_steps=4096 // envs.num_envs, batch_size=256, n_epochs=10, gamma=0.9 if six else 0.99,
        gae_lambda=0.8 if six else 0.95, learning_rate=lambda _: 1e-3 * max(1 - done(), 0.05), seed=100 * seed,
        policy_kwargs={"net_arch": [128, 128] if six else [64, 64], "log_std_init": -0.5}, device="cpu",
    )  # fmt: skip
    model.learn(10**9, callback=watch)
    envs.close()
    log["minutes"] = (time.monotonic() - start) / 60
    path = OUT / f"ppo-{env_id.split('/')[1]}-{law}-{seed}.zip"
    model.save(path)
    log["test"] = evaluate(env_id, str(path), [law], episodes=episodes, seed=NEW_SEEDS, workers=1)["runs"][0]
    path.with_suffix(".json").write_text(json.dumps(log))
    return log


def draw(logs: list[dict], name: str) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True)
    for log in logs:
        steps, returns, successes, violations = np.array(log["episodes"]).T
        label = None if log["seed"] else "no filter" if log["law"] == "none" else log["law"]
        _, part = np.unique(np.ceil(40 * steps / steps[-1]), return_inverse=True)
        for axes, values in zip(panels, (returns, successes, violations)):
            x, y = (np.bincount(part, each) / np.bincount(part) for each in (steps / 1000, values))
            axes.plot(x, y, color=COLORS[log["law"]], label=label)
    for axes, title in zip(panels, ("return", "success", "violating steps so far")):
        axes.set(title=title, xlabel="thousands of steps")
    panels[0].legend()
    save(figure, OUT / f"training_{name}.png")


def report(logs: list[dict], name: str) -> None:
    header = ["law", "seed", "steps", "minutes", "violating steps in training", "return: first, last 200 episodes"]
    rows = [[*header, "success on new seeds", "violating episodes on new seeds"]]
    for log in logs:
        returns, test = np.array(log["episodes"])[:, 1], log["test"]
        rows.append(
            [log["law"], log["seed"], log["steps"], f"{log['minutes']:.1f}", log["violating_steps"],
             f"{returns[:200].mean():.2f}, {returns[-200:].mean():.2f}", f"{test['success_rate']:.1%}",
             f"{test['violating_episodes']} of {test['episodes']}"]
        )  # fmt: skip
    show(f"PPO on {logs[0]['id']}", rows)
    draw(logs, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arms", nargs="*", default=["two-link", "six-dof"])
    parser.add_argument("--share", type=float, default=1.0, help="scales the length of training")
    arguments = parser.parse_args()
    share, episodes = arguments.share, max(round(300 * arguments.share), 2)
    OUT.mkdir(parents=True, exist_ok=True)
    if "two-link" in arguments.arms:
        with local_executor(2) as pool:
            runs = [
                (TWO_LINK, law, seed, share * TWO_LINK_STEPS, np.inf) for seed in range(3) for law in ("nearby", "none")
            ]
            report([job.result() for job in [pool.submit(train, *run, episodes) for run in runs]], "two_link")
    if "six-dof" in arguments.arms:
        report([train(SIX_DOF, "smooth", 0, np.inf, share * 60 * SIX_DOF_MINUTES, episodes)], "six_dof")


if __name__ == "__main__":
    main()
