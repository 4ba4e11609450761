"""The numbers that stand for a step's kind of command, and for its status."""

from safe_el_env.laws.shaper import TIP_STREAM

# Beside the shaper's kinds of command: streams that are offered whole first, the return from a law in Python, and the
# velocity that a torque is expected to give. That is offered first too, and needs `measured` and steps of one tick.
FOLLOW, FOLLOW_TIP, ANSWERED, EXPECTED = range(TIP_STREAM + 1, TIP_STREAM + 5)
# Of several ticks, the status that comes last here is reported. ASKING is none: the step waits for a law in Python.
STATUSES = ("free", "slowed", "steered", "braking", "blocked", "detour", "lost")
FREE, SLOWED, STEERED, BRAKING, BLOCKED, DETOUR, LOST, ASKING = range(8)
