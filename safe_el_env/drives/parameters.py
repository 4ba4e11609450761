"""The controller's parameters."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, finite_number


@dataclass(frozen=True)
class Parameters:
    """The cascade's parameters, in joint units. Vary a set with `dataclasses.replace`.

    alpha has the slope `outer_slope` below 0 and beyond `knee_gap`, and runs straight from (0, 0)
    to (`knee_gap`, `knee_speed`) between. phi(s) = `phi_slope` max(c0 - s, 0).

    Attributes:
        max_speed: The bound on |qd| (v_max).
        command_limit: The bound on the command's size.
        command_rate: The bound on the command's rate of change (v_c^d).
        robust_margin: The tracking error allowed for (d_r).
        basis_cosine: How closely the basis surrounds every direction (c0).
        nearby_range: The gap beyond which `nearby` ignores a ball (d_f).
        cell: The side of the raster's cells.
        ball_margin: The radius of the raster's balls (d_s).
        pair_distance: In the distance assumption, how far apart two close balls may be (d_a).
        close_gap: In the distance assumption, twice the gap at which a ball is close (d_b).
        depth: In the distance assumption, how far into a margin it holds (d_h).
        gain: The inner loop's gain (k_D).
        penalty: The weight of a broken row in the `smooth` law (w).
    """

    max_speed: float
    command_limit: float
    command_rate: float
    robust_margin: float
    outer_slope: float
    knee_gap: float
    knee_speed: float
    phi_slope: float
    basis_cosine: float
    nearby_range: float
    cell: float
    ball_margin: float
    pair_distance: float
    close_gap: float
    depth: float
    gain: float = 800.0
    penalty: float = 1000.0

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, finite_number(getattr(self, field.name), field.name))
            if getattr(self, field.name) == 0:
                raise ValueError(f"{field.name} must be above zero")
        if self.basis_cosine >= 1:
            raise ValueError(f"basis_cosine must be below 1, not {self.basis_cosine}")
        if self.max_speed <= 2 * self.robust_margin:
            raise ValueError("max_speed must be more than twice robust_margin")
        if self.command_limit > self.max_speed:
            raise ValueError("command_limit must not exceed max_speed")

    @classmethod
    def paper_simulation(cls) -> "Parameters":
        """The set of the paper's simulation, with alpha made continuous at its knee."""
        return cls(
            max_speed=0.3142, command_limit=0.2618, command_rate=1.0, robust_margin=0.0105,
            outer_slope=0.9, knee_gap=0.0091, knee_speed=0.3136, phi_slope=0.3362, basis_cosine=0.9965,
            nearby_range=0.0098, cell=0.0698, ball_margin=0.1745, pair_distance=0.1561, close_gap=0.0182,
            depth=2e-5,
        )  # fmt: skip

    @classmethod
    def paper_experiment(cls) -> "Parameters":
        """The set of the paper's experiment, with alpha made continuous at its knee."""
        return replace(
            cls.paper_simulation(), max_speed=0.5585, command_limit=0.2094, robust_margin=0.0209,
            outer_slope=1.8, knee_speed=0.55855, phi_slope=1.4881, nearby_range=0.0091, depth=2e-6,
        )  # fmt: skip

    @classmethod
    def from_limits(cls, max_speed: float, max_acceleration: float, joints: int = 2) -> "Parameters":
        """Derive a set for an arm that can accelerate at `max_acceleration` in any direction and pose.

        Braking at a barrier and following the command each get a share of that acceleration.
        """
        max_speed = finite_number(max_speed, "max_speed")
        max_acceleration = finite_number(max_acceleration, "max_acceleration")
        if not max_speed * max_acceleration:
            raise ValueError("max_speed and max_acceleration must be above zero")
        # Steeper slopes gain little, and would close too much of a gap in one tick of a 240 Hz loop.
        slope = min(0.6 * max_acceleration / max_speed, 14.0)
        knee_speed, steep = max_speed / 4, 2.5 * slope
        horizon = knee_speed / steep + (max_speed - knee_speed) / slope
        cell, cells_a_margin = (0.015, 2.0) if joints <= 2 else (0.05, 1.5)
        return cls(
            max_speed=max_speed, command_limit=0.95 * max_speed, command_rate=slope * max_speed,
            robust_margin=0.03 * max_speed, outer_slope=slope, knee_gap=knee_speed / steep,
            knee_speed=knee_speed, phi_slope=1.5 * horizon, basis_cosine=0.9965 if joints <= 2 else 0.981,
            nearby_range=horizon, cell=cell, ball_margin=cells_a_margin * cell,
            pair_distance=0.9 * cells_a_margin * cell, close_gap=2 * horizon, depth=2e-5,
        )  # fmt: skip

    def alpha(self, gap: ArrayLike) -> Array:
        """Return how fast a gap may close."""
        gap = np.asarray(gap, dtype=float)
        steep = np.clip(gap, 0.0, self.knee_gap)
        return self.outer_slope * (gap - steep) + self.knee_speed / self.knee_gap * steep

    def alpha_inverse(self, speed: ArrayLike) -> Array:
        """Return the gap that may close at `speed`."""
        speed = np.asarray(speed, dtype=float)
        steep = np.clip(speed, 0.0, self.knee_speed)
        return (speed - steep) / self.outer_slope + self.knee_gap / self.knee_speed * steep

    def phi(self, cosine: ArrayLike) -> Array:
        """Return how much further off a ball counts as being, along a direction at `cosine` to it."""
        return self.phi_slope * np.maximum(self.basis_cosine - np.asarray(cosine, dtype=float), 0.0)
