"""The names outside Numba's public interface that `base/jit.py` and `base/bundles.py` use.

Before raising the bound on Numba, run this file: each name that has moved fails under its own name.
"""

import pkgutil

import numba
import pytest

MEMBERS = {
    "numba": ["config.CACHE_DIR", "config.DISABLE_JIT"],
    "numba.core.caching:FunctionCache": ["load_overload", "save_overload", "flush", "cache_path"],
    "numba.core.caching:IndexDataCacheFile": [
        "load", "save", "_load_index", "_save_index", "_load_data", "_save_data", "_dump",
    ],
    "numba.core.event": ["register", "Listener", "Event"],
    "numba.core.cpu:CPUTargetOptions": ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"],
    "numba.core.typing.templates": ["AttributeTemplate.resolve"],
    "numba.core.base:BaseContext": [
        "make_array", "populate_array", "get_value_type", "get_data_type", "get_abi_sizeof",
    ],
    "numba.core.cgutils": ["_StructProxy._getvalue"],
    "numba.core.pythonapi": ["PythonAPI.long_as_voidptr"],
    "numba.extending": ["models.PrimitiveModel", "infer_getattr", "lower_getattr_generic", "NativeValue"],
    "llvmlite.ir": ["IntType.as_pointer", "LoadInstr.set_metadata", "Module.add_metadata"],
}  # fmt: skip
# These exist only on objects, so they are sought from a cached function.
ATTRIBUTES = [
    "_cache", "_cache._impl.filename_base", "_cache._impl.locator.get_source_stamp", "_cache._cache_file",
    "_cache._cache_file._cache_path", "_cache._cache_file._index_name", "_cache._cache_file._source_stamp",
]  # fmt: skip


def require(owner, path, where):
    for name in path.split("."):
        assert hasattr(owner, name), f"{name} has moved: {where} has no {path}"
        owner = getattr(owner, name)


def nothing():
    pass


@pytest.mark.parametrize(("owner", "path"), [(owner, path) for owner, paths in MEMBERS.items() for path in paths])
def test_a_private_name_is_where_it_was(owner, path):
    require(pkgutil.resolve_name(owner), path, owner)


@pytest.mark.parametrize("path", ATTRIBUTES)
def test_a_private_attribute_is_where_it_was(path, tmp_path, monkeypatch):

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    require(numba.njit(cache=True)(nothing), path, "a dispatcher")
