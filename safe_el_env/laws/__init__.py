"""What proposes a velocity: the shaper, the laws on covers, their solvers, and a user's own law."""
