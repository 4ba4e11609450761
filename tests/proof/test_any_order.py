"""The claim, and progress, tried on every public call of `Shield` in any order.

With SAFE_EL_STEPS set, it goes on for that many steps, in two halves that can run side by side. `make test-long` takes
a million.
"""

import os

import pytest

from safe_el_env import Shield
from tests.proof.cell import CALLED
from tests.proof.promises import TALLY
from tests.proof.rules import play

STEPS = int(os.environ.get("SAFE_EL_STEPS", "8000"))
SHARES, ARMS = (1, 6) if STEPS <= 8000 else (2, 12)
AT_LEAST = {
    "steps": STEPS // SHARES,
    "moving steps": 1000,
    "steps inside a margin": 1000,
    "steps of the fingers": 20,
    "steps at rest by the cart": 20,
    "steps by an unseen cart": 1,
    "exact": 20,
    "steps of a stream": 1000,
    "previews": 1,
    "lost": 20,
    "detour": 50,
    "blocked": 20,
    "touches": 3,
    "claimed clouds": 1,
    "loads taken in motion": 1,
    "a move that has room": 3,
    "a lift off a stack": 1,
}


def untried():
    methods = {name for name in dir(Shield) if name[0] != "_" and callable(getattr(Shield, name))}
    return [kind for kind, count in AT_LEAST.items() if TALLY[kind] < count] + sorted(methods - CALLED)


@pytest.mark.parametrize("share", range(SHARES))
def test_the_claim_holds_in_any_order_of_calls(share):
    TALLY.clear()
    CALLED.clear()
    for number in range(share, 30 + STEPS // 200, SHARES):
        try:
            play(number, ARMS)
        except Exception as error:
            raise AssertionError(f"play({number}, {ARMS}) repeats this") from error
        if not untried():
            break
    print(dict(TALLY))
    assert untried() == []
