"""The flags that go to `gym.make`. A model error is one number, `--payload 2`, or a range, `--payload 0 5`."""

import argparse
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

from safe_el_env.envs.actions import ACTIONS
from safe_el_env.envs.arm import INNER_LOOPS, PHYSICS
from safe_el_env.envs.mismatch import Amount, ModelErrors
from safe_el_env.viz.web_view import HOST, PORT

ERROR_FLAGS = [f"--{name.replace('_', '-')}" for name in ModelErrors._fields]


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"[:,]|\.\.", text)]
    except ValueError:
        return []


def amount(text: str) -> Amount:
    numbers = _numbers(text)
    if len(numbers) not in (1, 2):
        raise argparse.ArgumentTypeError(f"give a number, or the two ends of a range, not {text!r}")
    return numbers if len(numbers) == 2 else numbers[0]


def add_environment_flags(add: Callable[..., Any]) -> None:
    add("--action", choices=ACTIONS, help="default: the id's")
    add("--max-episode-steps", type=int, metavar="N")
    add("--substeps", type=int, metavar="N")
    add("--inner-loop", choices=INNER_LOOPS)
    add("--physics", choices=PHYSICS, help="pybullet takes every tick in PyBullet, and none in free flight")
    add("--task", metavar="MODULE:CLASS", help="a task of your own")
    add("--margin", type=float, metavar="METRES", help="the shield's")
    add("--detour", action="store_const", const=True, help="the shield goes round what stalls the arm")
    for flag in ERROR_FLAGS:
        add(flag, type=amount, metavar="X [Y]", help="unknown to the controller; two numbers are a range")


def environment_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("action", "max_episode_steps", "substeps", "inner_loop", "physics", "task", "margin", "detour")
    given = {name: getattr(arguments, name) for name in (*names, *ModelErrors._fields)}
    return {name: value for name, value in given.items() if value is not None}


def add_web_flags(add: Callable[..., Any]) -> None:
    add("--web", action="store_true", help="serve a page, which needs no screen")
    add("--host", help=f"the address that the page listens on; default: {HOST}")
    add("--port", type=int, help=f"the first that it tries; default: {PORT}")


def web_address(a: argparse.Namespace) -> tuple[str, int] | None:
    """Return the host and the port, if a page is asked for."""
    if not a.web and (a.host is not None or a.port is not None):
        raise ValueError("--host and --port are for the page; add --web")
    if a.web and a.joint_space:
        raise ValueError("the page does not show the joint space; drop --joint-space or --web")
    return (HOST if a.host is None else a.host, PORT if a.port is None else a.port) if a.web else None


def join_ranges(words: Sequence[str]) -> list[str]:
    """Join each flag to its numbers. Left apart, argparse would take a scene for one, or a minus for a flag."""
    left, joined = list(words), []
    while left:
        word = left.pop(0)
        numbers = list(itertools.takewhile(_numbers, left)) if word in ERROR_FLAGS else []
        joined.append(f"{word}={':'.join(numbers)}" if numbers else word)
        del left[: len(numbers)]
    return joined
