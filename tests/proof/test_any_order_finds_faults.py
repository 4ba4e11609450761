"""The test of any order finds a fault by itself when a mend is taken out.

Compiled kernels cannot be patched, so these spoil the arrays that the kernels read.
"""

import re

import numpy as np
import pytest

from safe_el_env import Shield
from safe_el_env.collision.build.margins import Margins
from safe_el_env.collision.build.parts import EARLIER, GROUP
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.record import Record
from safe_el_env.proof.world import World
from tests.proof.cart import STILL
from tests.proof.rules import play

TOO_NEAR = "came nearer|errors add up"


def before(monkeypatch, kind, method, spoil):
    original = getattr(kind, method)

    def spoilt(owner, *arguments, **options):
        spoil(owner, **options)
        return original(owner, *arguments, **options)

    monkeypatch.setattr(kind, method, spoilt)


def after(monkeypatch, kind, method, spoil):
    original = getattr(kind, method)

    def spoilt(owner, *arguments, **options):
        result = original(owner, *arguments, **options)
        spoil(owner)
        return result

    monkeypatch.setattr(kind, method, spoilt)


def keep_no_record(monkeypatch):
    monkeypatch.setattr(Record, "_obey", lambda *_: None)


def let_each_reading_renew_an_allowance(monkeypatch):
    def grant(shield):
        guard = shield._guard
        pairs, gaps = guard.covers.pairs, np.array(guard.checker.gaps(guard.q, 0.0))
        is_inside = (pairs["is_self"] == 0) & (-pairs["margin"] < gaps) & (gaps < 0)
        pairs["margin"] += np.where(is_inside, gaps - 2e-4, 0.0)

    after(monkeypatch, Shield, "set_obstacles", grant)


def let_one_overlap_serve_all_obstacles(monkeypatch):
    def share(guard):
        pairs = guard.covers.pairs
        pairs["margin"] -= pairs["depth"] * (pairs["is_self"] == 0)
        guard.look_afresh()

    after(monkeypatch, Guard, "_begin_anew", share)


def take_any_standing_cart_for_fixed(monkeypatch):
    def trust(shield, **_):
        guard = shield._guard
        for cart, sighting in zip(guard.parts.loose, guard.parts.sightings):
            its = [other == cart.name for _, other in guard.covers.names]
            guard.covers.pairs["max_speed"][its] = 0.0 if sighting.still_for >= STILL else cart.max_speed

    before(monkeypatch, Shield, "step", trust)


def take_an_old_pose_for_fresh(monkeypatch):
    def freshen(shield):
        sightings = shield._guard.parts.sightings
        sightings["lead"] += sightings["age"]
        sightings["age"] = 0.0

    after(monkeypatch, Shield, "reset", freshen)


def let_the_cores_sink_in(monkeypatch):
    apply = Margins.apply

    def deeper(margins, *arguments):
        covers = apply(margins, *arguments)
        covers.pairs["margin"] -= 0.003 * covers.pairs["touches"]
        return covers

    monkeypatch.setattr(Margins, "apply", deeper)


def let_a_measured_finger_lead_the_setpoint(monkeypatch):
    def trust(shield, measured=None, **_):
        for grip in shield._guard.state.grips if isinstance(measured, np.ndarray) else ():
            seen = np.searchsorted(grip.edges[1 : grip.count], measured[grip.joint])
            if grip.proved[0] - 1 <= seen <= grip.proved[1] + 1:
                grip.proved = min(grip.proved[0], seen), max(grip.proved[1], seen)

    before(monkeypatch, Shield, "step", trust)


def let_the_fingers_keep_what_was_proved(monkeypatch):
    begin_anew = Guard._begin_anew

    def keeping(guard, is_reset):
        proved = guard.state.grips["proved"].copy()
        begin_anew(guard, is_reset)
        if not is_reset:
            guard.state.grips["proved"] = proved

    monkeypatch.setattr(Guard, "_begin_anew", keeping)


def hold_a_load_by_its_own_earlier_version(monkeypatch):
    attach, standout_of = World.attach, Margins._standout_of

    def recording(world, name, *arguments):
        thing = world._thing(name)
        attach(world, name, *arguments)
        world.record._obey(world.record._kept | {(name, GROUP): [thing]})

    monkeypatch.setattr(World, "attach", recording)
    monkeypatch.setattr(Margins, "_standout_of", lambda x, names: np.inf if EARLIER in names else standout_of(x, names))


def refuse_every_path(monkeypatch):
    monkeypatch.setattr(Shield, "is_clear", lambda *_: False)


def freeze_the_arm(monkeypatch):
    before(monkeypatch, Shield, "step", lambda shield, **_: shield._guard._status["paused_for"].fill(1000))


def fault_in(number):
    try:
        play(number)
    except AssertionError as fault:
        return str(fault)
    return ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("take_out", "claim"),
    [
        (keep_no_record, "errors add up"),
        (let_each_reading_renew_an_allowance, TOO_NEAR),
        (let_one_overlap_serve_all_obstacles, TOO_NEAR),
        (take_any_standing_cart_for_fixed, "not at rest"),
        (take_an_old_pose_for_fresh, "not at rest by an unseen cart"),
        (let_the_cores_sink_in, TOO_NEAR),
        (let_a_measured_finger_lead_the_setpoint, TOO_NEAR),
        (let_the_fingers_keep_what_was_proved, "a finger came nearer"),
        (hold_a_load_by_its_own_earlier_version, "frozen: .* a lift off a stack"),
        (refuse_every_path, "is_clear refuses"),
        (freeze_the_arm, "frozen"),
    ],
)
def test_it_finds_the_fault_when_a_mend_is_taken_out(monkeypatch, take_out, claim):
    """A spoilt shield may break another claim first, so the search goes on for this one."""
    take_out(monkeypatch)
    assert any(re.search(claim, fault_in(number)) for number in range(60))
