"""A step of several ticks. They may curve, and a robot goes straight between two setpoints, so that is checked too."""

from collections.abc import Callable

from safe_el_env.proof.guard import Guard

PACES = (1.0, 0.5, 0.25, 0.1)  # shares of the speed limit, tried in turn


def take_step(guard: Guard, take_ticks: Callable[[float], int]) -> None:
    """Move the setpoint on by a step whose chord is clear. If `take_ticks` raises, the guard is left as it was.

    Args:
        take_ticks: Given a pace, takes the step's ticks from its start, and returns how many of them braked.
    """
    before = guard.checkpoint()
    try:
        for pace in PACES:
            if take_ticks(pace) == guard.ticks or guard.ticks == 1:  # either is straight
                return
            end, after = guard.q.copy(), guard.checkpoint()
            guard.rewind(before)
            if guard.is_chord_clear(end):
                guard.rewind(after)
                return
        guard.pause(guard.ticks)
        take_ticks(1.0)
    except BaseException:  # a user's law failed
        guard.rewind(before)
        raise
