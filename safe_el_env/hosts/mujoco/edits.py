"""Notices edits of a running model, such as those of domain randomisation."""

from typing import Any

import numpy as np

from safe_el_env.formats.mjcf_model import Model

PLACES, DRIVES, EQUALITIES, STRUCTURE = KINDS = range(4)
# The arrays of the model whose edits are of each kind. Those that a release lacks are passed over. Masses, gravity and
# applied forces are not listed, since they are taken from what MuJoCo works out at each tick.
_ARRAYS = {
    PLACES: "body_pos body_quat body_ipos body_iquat geom_pos geom_quat geom_size jnt_pos jnt_axis qpos0 hfield_size",
    DRIVES: """actuator_gainprm actuator_biasprm actuator_gear actuator_ctrlrange actuator_forcerange actuator_group
        actuator_ctrllimited actuator_forcelimited actuator_gaintype actuator_biastype actuator_dyntype actuator_trnid
        actuator_delay actuator_damping jnt_actfrcrange jnt_actfrclimited jnt_actgravcomp dof_damping
        dof_frictionloss""",
    EQUALITIES: "eq_obj1id eq_obj2id",
    STRUCTURE: """geom_type geom_dataid geom_contype geom_conaffinity geom_margin geom_gap geom_sameframe body_sameframe
        pair_geom1 pair_geom2 pair_margin pair_gap exclude_signature jnt_range jnt_limited""",
}
_TICKS_A_SURVEY = 5
_MOST_HEIGHTS = 4096


class Edits:
    """Compares a model with how it was at the last call. Of meshes and large height fields, it compares a sample."""

    def __init__(self, model: Model, data: Any) -> None:
        names = {kind: [name for name in _ARRAYS[kind].split() if hasattr(model, name)] for kind in KINDS}
        arrays = {kind: [getattr(model, name) for name in names[kind]] for kind in KINDS}
        arrays[EQUALITIES].append(data.eq_active)
        self._views = [[memoryview(each) for each in arrays[kind] if each.size] for kind in KINDS]
        self._all_views, self._options = [view for views in self._views for view in views], model.opt
        places = np.linspace(0, 1, 4) * (model.mesh_vertnum[:, None] - 1) + model.mesh_vertadr[:, None]
        self._vertices, self._sampled = model.mesh_vert, places.astype(np.int64).ravel()
        self._heights, self._calls = model.hfield_data[:: len(model.hfield_data) // _MOST_HEIGHTS | 1], 0
        self._bytes, self._settings, self._surveyed = b"".join(self._all_views), self._read_settings(), self._survey()
        self._seen = self._by_kind()

    def _read_settings(self) -> tuple[float, ...]:
        x = self._options
        return x.disableactuator, x.timestep, x.integrator, x.disableflags, x.enableflags, x.o_margin

    def _survey(self) -> bytes:
        return bytes(self._vertices.take(self._sampled, axis=0).tobytes() + self._heights.tobytes())

    def _by_kind(self) -> list[object]:
        more = {DRIVES: self._settings[0], STRUCTURE: (self._settings[1:], self._surveyed)}
        return [(b"".join(views), more.get(kind)) for kind, views in zip(KINDS, self._views)]

    def news(self) -> list[int]:
        """Return the kinds of edit since the last call."""
        surveyed = self._surveyed if self._calls % _TICKS_A_SURVEY else self._survey()
        now, self._calls = (b"".join(self._all_views), self._read_settings(), surveyed), self._calls + 1
        if now == (self._bytes, self._settings, self._surveyed):
            return []
        self._bytes, self._settings, self._surveyed = now
        before, self._seen = self._seen, self._by_kind()
        return [kind for kind in KINDS if before[kind] != self._seen[kind]]
