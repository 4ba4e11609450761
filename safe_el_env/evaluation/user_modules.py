"""The user's own modules: importing them as they are on disk now, and sending them as they are in memory.

Python imports a module once in a process. Without this, a notebook or a long-lived worker would go on
running a policy, its helpers and the weights that they load, as they were when it first met them.
"""

import contextlib
import functools
import importlib
import importlib.util
import runpy
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from safe_el_env.base.callables import search_in

# These must exist only once, even if they are run from a checkout.
_SHARED = ("__main__", "__mp_main__", "safe_el_env", "gymnasium", "stable_baselines3", "cloudpickle", "distributed")


@functools.cache
def _is_installed(location: str) -> bool:
    path = Path(location).resolve()
    in_standard_library = path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return in_standard_library or not {"site-packages", "dist-packages"}.isdisjoint(Path(location).parts)


def _is_users(spec: ModuleSpec) -> bool:
    locations = [spec.origin] if spec.has_location else list(spec.submodule_search_locations or ())
    return bool(locations) and not any(_is_installed(str(location)) for location in locations)


def _user_modules() -> dict[str, ModuleType]:
    """Return the imported packages that are not installed ones, and have no compiled part, which loads only once."""
    modules = sys.modules.copy()
    packages, compiled = set(), set()
    for name, module in modules.items():
        spec = vars(module).get("__spec__") if type(module) is ModuleType else None  # a lazy module must not wake
        if spec is None:
            continue
        if isinstance(spec.loader, ExtensionFileLoader):
            compiled.add(name.partition(".")[0])
        elif "." not in name and name not in _SHARED and _is_users(spec):
            packages.add(name)
    packages -= compiled
    return {name: module for name, module in modules.items() if name.partition(".")[0] in packages}


class _SourceLoader(SourceFileLoader):
    """Ignores cached bytecode, which misses an edit that keeps a file's size and the second of its last change."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class FreshImports:
    """A set of the user's modules of its own. It starts empty, so each module is read from disk once more."""

    def __init__(self) -> None:
        self._modules: dict[str, ModuleType] = {}
        self._hidden: dict[str, ModuleType] = {}
        self._path: list[str] = []
        importlib.invalidate_caches()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Put this set in place of the process's own, and then put that back, with Python's path."""
        self._hidden, path = _user_modules(), list(sys.path)
        for name in self._hidden:
            del sys.modules[name]
        sys.modules.update(self._modules)
        sys.path[:] = self._path or path
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = _user_modules()
            for name in self._modules:
                del sys.modules[name]
            sys.modules.update(self._hidden)
            self._path, sys.path[:] = list(sys.path), path

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Find a module for Python's import system."""
        spec = PathFinder.find_spec(name, path, target)
        if spec is None and (file := getattr(self._hidden.get(name), "__file__", None)):
            spec = importlib.util.spec_from_file_location(name, file)  # it was not imported from the path
        if spec is None or type(spec.loader) is not SourceFileLoader or not _is_users(spec):
            return None
        spec.loader = _SourceLoader(name, str(spec.origin))
        return spec


def main_script() -> str:
    """Return the path of the user's script that is running, or "" if there is none."""
    file = getattr(sys.modules.get("__main__"), "__file__", "")
    is_users = file.endswith(".py") and not _is_installed(file) and "safe_el_env" not in Path(file).parts
    return str(Path(file).absolute()) if is_users and Path(file).is_file() else ""


@contextlib.contextmanager
def as_main(script: str) -> Iterator[None]:
    """Let `__main__` have what a script defines, as a spawned worker does: without running its main part."""
    if not (script and Path(script).is_file()):
        raise ValueError(
            f"this evaluation used code of {script or 'an interactive session'}, which cannot be imported; "
            "put that code in a module, and evaluate again"
        )
    if b"__name__" not in Path(script).read_bytes():
        raise ValueError(f'{script} must be imported for its code; put its work under if __name__ == "__main__":')
    module, own = ModuleType("__main__"), sys.modules["__main__"]
    search_in(str(Path(script).parent))
    try:
        vars(module).update(runpy.run_path(script, run_name="__mp_main__"))
    except Exception as error:
        raise ValueError(f"cannot import {script}: {type(error).__name__}: {error}") from None
    sys.modules["__main__"] = module
    try:
        yield
    finally:
        sys.modules["__main__"] = own


def pickle_by_value(thing: Any) -> bytes:
    """Pickle with the user's code and globals themselves, or with their names if some cannot be pickled."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = {
        module
        for name, module in _user_modules().items()
        if "." not in name and name == module.__name__ and name not in registered
    }
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        with contextlib.suppress(Exception):  # an object's own pickling can raise anything
            return cloudpickle.dumps(thing)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return cloudpickle.dumps(thing)
