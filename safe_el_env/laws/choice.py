"""Which law runs, and whether the shield checks it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from safe_el_env.base.callables import callable_name, import_callable
from safe_el_env.base.errors import unknown
from safe_el_env.laws.settings import LAWS
from safe_el_env.laws.setup import Setup

BARE, SHIELDED = "none", "+shield"
LawSource = str | Callable[..., Any]


class Choice(NamedTuple):
    """One of our laws, "none", or a user's callable. Only the shield takes detours."""

    law: LawSource
    shield: bool
    detour: bool = False

    @property
    def name(self) -> str:
        return (self.law if isinstance(self.law, str) else callable_name(self.law)) + SHIELDED * self.shield


def is_own(name: str) -> bool:
    """Tell a user's law from ours, by its name."""
    return ":" in name


def parse_law(law: LawSource, folder: str = ".") -> Choice:
    """Read a law's name, and import a user's, which is also sought in `folder`."""
    if callable(law):
        return Choice(law, False)
    if not isinstance(law, str):
        raise ValueError(f"law must be a name or a callable, not {law!r}")
    name = law.removesuffix(SHIELDED)
    if is_own(name):
        return Choice(import_callable(name, folder, "law"), name != law)
    if name not in (BARE, *LAWS):
        raise ValueError(f"{unknown('law', name, (BARE, *LAWS))}; or module:callable; each also with {SHIELDED}")
    return Choice(name, name != law)


def flag(value: Any, argument: str) -> bool:
    if isinstance(value, Iterable) or value not in (True, False):
        raise ValueError(f"{argument} must be True or False, not {value!r}")
    return bool(value)


def choose(setup: Setup, law: LawSource | None, shield: bool | None, detour: bool = False) -> Choice:
    """Fill in the scene's defaults, and refuse at once what cannot work there."""
    choice = _choose_law(setup, law, shield)
    if flag(detour, "detour") and not choice.shield:
        raise ValueError(f"only the shield takes detours, and the law {choice.name!r} runs alone; add shield=True")
    return choice._replace(detour=bool(detour))


def _choose_law(setup: Setup, law: LawSource | None, shield: bool | None) -> Choice:
    if shield not in (None, True, False):
        raise ValueError(f"shield must be True or False, not {shield!r}")
    if law is None:
        return Choice(setup.default_law, setup.scene.format >= 2 if shield is None else bool(shield))
    choice = parse_law(law)
    if choice.shield and shield is not None and not shield:
        raise ValueError(f"law={law!r} asks for the shield, and shield=False refuses it; drop one")
    if choice.law in LAWS:
        setup.choose_law(str(choice.law))
    return Choice(choice.law, choice.shield or bool(shield))
