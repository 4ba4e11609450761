"""The names outside Numba's public interface that `base/` uses.

Before raising the bound on Numba, run this file: each name that has moved fails under its own name.
"""

import pkgutil

import numba
import pytest

MEMBERS = {
    "numba": ["config.DISABLE_JIT"],
    "numba.core.compiler": ["CompileResult._reduce", "CompileResult._rebuild", "Compiler.compile_extra"],
    "numba.core.codegen:JITCodeLibrary": [
        "codegen", "_optimize_final_module", "_finalize_final_module", "_ensure_finalized", "get_pointer_to_function",
    ],
    "numba.core.codegen": ["JITCPUCodegen.magic_tuple"],
    "numba.core.callconv:CPUCallConv": ["get_function_type", "call_function", "return_status_propagate"],
    "numba.core.serialize": ["dumps"],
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
# These exist only on objects, so they are sought from a compiled function.
ATTRIBUTES = ["_cache.load_overload", "_cache.save_overload", "targetctx.refresh", "targetctx.codegen", "overloads"]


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
def test_a_private_attribute_is_where_it_was(path):
    require(numba.njit(nothing), path, "a dispatcher")
