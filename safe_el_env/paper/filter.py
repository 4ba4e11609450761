"""The outer loop, as a function of a configuration and a command."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, JointValues, finite_number, joint_vector, whole_number
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.errors import unknown
from safe_el_env.base.jit import bind
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.barriers import NearbyBarriers
from safe_el_env.drives.parameters import Parameters
from safe_el_env.laws import cover_laws
from safe_el_env.laws.constraints import BarrierList, make_limits
from safe_el_env.laws.settings import FEASIBLE, INVALID, RESHAPING, make_settings
from safe_el_env.laws.setup import Setup, check_law
from safe_el_env.paper import ball_laws
from safe_el_env.paper.balls import BallBarriers, Balls
from safe_el_env.paper.basis import positive_basis
from safe_el_env.paper.derivative import command_jacobian
from safe_el_env.paper.raster import rasterize
from safe_el_env.scene.file import SceneSource, load_scene

SOLVERS = ("compiled", "osqp")
_FLOAT = np.dtype(float)


def check_solver(solver: str) -> str:
    if solver not in SOLVERS:
        raise ValueError(unknown("solver", solver, SOLVERS))
    return solver


class FilterResult(NamedTuple):
    """The outcome of a call. From `batch`, each field is an array with a row for each call.

    Attributes:
        velocity: The safe velocity v*.
        feasible: False if the law had no solution, and `velocity` brakes or backs out instead.
        gap: The least gap; below 0 inside a margin.
    """

    velocity: Array
    feasible: Any
    gap: Any


class VelocityFilter:
    """Maps a joint-velocity command to the nearest safe one. A result depends on its arguments alone.

    Several threads may use one filter at once.

    Args:
        balls: What to stay out of.
        parameters: The law's parameters.
        law: "nearby", "reshaped", "standard" or "smooth". The default suits the number of joints.
        solver: "compiled", or "osqp" for the slow reference.

    Attributes:
        basis: For the two reshaping laws, the (m, n) unit vectors; else None.
        balls: The balls, or None for a filter that acts on link covers.
        joint_names: The active joints, for a filter from a scene; else None.
    """

    def __init__(self, balls: Balls, parameters: Parameters, law: str | None = None, solver: str = "compiled") -> None:
        if not isinstance(balls, Balls) or not isinstance(parameters, Parameters):
            raise TypeError("VelocityFilter takes Balls and Parameters; for a scene file, use from_scene")
        default = "nearby" if balls.centers.shape[1] <= 3 else "smooth"
        self._build(balls, parameters, default if law is None else check_law(law), solver, None)

    @classmethod
    def from_scene(
        cls, scene: SceneSource, law: str | None = None, parameters: Parameters | None = None, solver: str = "compiled"
    ) -> "VelocityFilter":
        """Build the filter for a scene file or an environment id. `parameters` replace the derived ones."""
        return cls.from_setup(Setup(load_scene(scene), parameters), law, solver)

    @classmethod
    def from_setup(cls, setup: Setup, law: str | None = None, solver: str = "compiled") -> "VelocityFilter":
        self, law = cls.__new__(cls), setup.choose_law(law)
        has_balls = law in RESHAPING or setup.default_law in RESHAPING  # if the default has, all have, to compare
        self._build(rasterize(setup) if has_balls else setup.covers, setup.parameters, law, solver, setup)
        return self

    def _build(
        self, barriers: Balls | Covers, parameters: Parameters, law: str, solver: str, setup: Setup | None
    ) -> None:
        self._setup, robot = setup, setup.robot if setup else None
        self.balls = barriers if isinstance(barriers, Balls) else None
        self.parameters, self.law, self.solver = parameters, law, check_solver(solver)
        self.joint_names = list(robot.joint_names) if robot else None
        self._barriers = barriers
        self._size = n = barriers.centers.shape[1] if isinstance(barriers, Balls) else barriers.levers.shape[1]
        self._basis = positive_basis(n, parameters.basis_cosine) if law in RESHAPING else np.zeros((0, n))
        self.basis = self._basis if law in RESHAPING else None
        self._settings, self._limits = (make_settings(law, parameters), make_limits(n, parameters.max_speed, robot))
        self._limits["periodic"] = isinstance(barriers, Balls) and barriers.periodic
        self._reference, self._idle_batchers = None, list[Callable[..., None]]()
        if solver == "osqp":
            from safe_el_env.paper.reference import Reference

            self._reference = Reference(law, parameters, barriers, self._basis, self._settings, self._limits)

    @property
    def _laws(self) -> Any:
        return cover_laws if self.balls is None else ball_laws

    def _bind_one(self, law: Any) -> Callable[[Array, Array, Array, float], tuple[int, float]]:
        return bind(self._laws.filter_one, (law,), *np.zeros((3, self._size)), inf)

    def _new_law(self) -> Any:
        if isinstance(self._barriers, Balls):
            return ball_laws.new_law(self._settings, self._limits, self._barriers, self._basis)
        return cover_laws.new_law(self._settings, self._limits, self._barriers.geometry())

    @cached_property
    def solve_into(self) -> Callable[[Array, Array, Array, float], tuple[int, float]]:
        """Given contiguous float64 (q, command, out) and a known gap, writes v* and returns its status and a gap.

        That is the least of q's gaps and the known one, which spares the search everything further away.
        """
        return self._reference or self._bind_one(self._new_law())

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in ("solve_into", "_nearby")}
        return state | {"_idle_batchers": []}

    def __call__(self, q: JointValues, command: JointValues) -> FilterResult:
        """Filter one command. Raises `ValueError` unless both arguments are finite joint vectors."""
        n = self._size
        try:
            at, wanted = np.ascontiguousarray(q, _FLOAT), np.ascontiguousarray(command, _FLOAT)
            plain = at.shape == wanted.shape == (n,)
        except (TypeError, ValueError):
            plain = False
        if not plain or self._reference:  # these checks are slower, and name the cause
            at, wanted = (
                joint_vector(q, n, "q", self.joint_names),
                joint_vector(command, n, "command", self.joint_names),
            )
        velocity = np.empty(n)
        status, gap = self.solve_into(at, wanted, velocity, inf)
        if status == INVALID:
            raise ValueError(f"q and command must be finite, not {at} and {wanted}")
        return tuple.__new__(FilterResult, (velocity, status == FEASIBLE, gap))  # skips a Python call

    def _rows(self, rows: Any, name: str) -> Array:
        if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
            rows = [joint_vector(row, self._size, f"a row of {name}", self.joint_names) for row in rows]
        return np.array(rows, float, order="C")

    def _checked_rows(self, qs: ArrayLike, commands: ArrayLike) -> tuple[Array, Array]:
        qs, commands = self._rows(qs, "qs"), self._rows(commands, "commands")
        if qs.ndim != 2 or qs.shape[1] != self._size or qs.shape != commands.shape:
            shapes = f"{qs.shape} and {commands.shape}"
            raise ValueError(f"qs and commands must both have shape (N, {self._size}), not {shapes}")
        finite = (np.isfinite(qs) & np.isfinite(commands)).all(axis=1)
        if not finite.all():
            raise ValueError(f"qs and commands must be finite, but row {finite.argmin()} is not")
        return qs, commands

    @cached_property
    def _nearby(self) -> BarrierList:
        if self.balls is not None:
            return BarrierList(BallBarriers(self.balls), self._limits)
        assert self._setup is not None
        return BarrierList(NearbyBarriers(self._setup.parts.covers(merged=False)), self._limits)

    def barriers(self, q: JointValues, within: float = 0.1) -> tuple[Array, Array]:
        """Return the (m,) gaps that are below `within`, and their (m, n) gradients d gap / dq.

        Of link covers, they are the nearest of each pair and a few more, in metres. Of balls, they are all,
        in radians. The joints' position limits come last, in the joints' units.
        """
        q = joint_vector(q, self._size, "q", self.joint_names)
        return self._nearby(q, inf if within == inf else finite_number(within, "within"))

    def jacobian(self, qs: ArrayLike, commands: ArrayLike) -> Array:
        """Return d v* / d command, of shape (N, n, n), for rows of configurations and commands.

        v* is smooth piece by piece. At the border of two pieces, this is the derivative of one.
        """
        qs, commands = self._checked_rows(qs, commands)
        law = self._new_law()
        solve = self._bind_one(law)
        found = [command_jacobian(law, solve, q, command) for q, command in zip(qs, commands)]
        return np.reshape(found, (-1, self._size, self._size))

    def _filter_rows(self, *arrays: Array) -> None:
        """Run `filter_many` with working memory that no other thread is using, and keep that for a later call."""
        try:
            batcher = self._idle_batchers.pop()
        except IndexError:
            batcher = bind(self._laws.filter_many, (self._new_law(),), *(each[:0].copy() for each in arrays))
        batcher(*arrays)
        self._idle_batchers.append(batcher)

    def batch(self, qs: ArrayLike, commands: ArrayLike, threads: int | None = None) -> FilterResult:
        """Filter rows of configurations and commands, on `threads` threads (default: every core).

        Each row's result equals that of a single call.
        """
        qs, commands = self._checked_rows(qs, commands)
        threads = usable_cores() if threads is None else whole_number(threads, "threads")
        velocities, statuses, gaps = np.empty_like(qs), np.empty(len(qs), dtype=np.int64), np.empty(len(qs))

        def work(part: slice) -> None:
            self._filter_rows(qs[part], commands[part], velocities[part], statuses[part], gaps[part])

        share = max(-(-len(qs) // threads), 64)  # fewer rows are not worth a thread
        if self._reference is not None:
            for i in range(len(qs)):
                statuses[i], gaps[i] = self.solve_into(qs[i], commands[i], velocities[i], inf)
        elif share >= len(qs):
            work(slice(None))
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(work, [slice(start, start + share) for start in range(0, len(qs), share)]))
        return FilterResult(velocities, statuses == FEASIBLE, gaps)
