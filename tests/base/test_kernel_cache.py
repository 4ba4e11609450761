"""A cached kernel is loaded only if it is the very file that was written."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from safe_el_env.base import files, jit


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call a function as a new process would. Return its result, and whether it came from the cache."""
    monkeypatch.setattr(jit, "kernel_folder", lambda layer: tmp_path)

    def call(function, x):
        monkeypatch.setattr(function, "__module__", __name__ if "." in __name__ else f"tests.{__name__}")
        kernel = jit.entry(function)
        return kernel(x), bool(kernel.stats.cache_hits)

    return call


def zeroed(content):
    return content[: len(content) // 2] + bytes(64) + content[len(content) // 2 + 64 :]


DAMAGE = {"zeroed": zeroed, "cut": lambda x: x[:-9], "empty": lambda x: b"", "longer": lambda x: x + b"\0"}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(run, tmp_path, damage):
    assert run(double, 4) == (8, False)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(double, 4), run(double, 4)] == [(8, False), (8, True)]


def test_another_kernels_file_is_not_taken(run, tmp_path):
    assert [run(double, 4), run(triple, 4)] == [(8, False), (12, False)]
    ours, theirs = sorted(tmp_path.rglob("*.nbc"))
    ours.write_bytes(theirs.read_bytes())
    assert [run(double, 4), run(double, 4)] == [(8, False), (8, True)]


def test_each_signature_has_its_own_file(run):
    assert [run(double, np.float32(0.5)), run(double, 2**40 + 1)] == [(1, False), (2**41 + 2, False)]
    assert [run(double, np.float32(0.5)), run(double, 2**40 + 1)] == [(1, True), (2**41 + 2, True)]


def test_a_file_that_cannot_be_replaced_does_not_stop_the_kernel(run, tmp_path):
    run(double, 4)
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert run(double, 4) == (8, False)


@pytest.mark.slow
def test_a_cache_serves_another_install_from_another_place_and_is_not_written(tmp_path):
    script = (
        "import safe_el_env; from safe_el_env.paper.raster import rasterize; from safe_el_env.laws.setup import Setup;"
        "from safe_el_env.scene.file import load_scene; rasterize(Setup(load_scene('SafeEL/TwoLinkPaper-v0')));"
        "from safe_el_env.base.jit import entries; print(safe_el_env.__file__);"
        "print(sum(len(x.stats.cache_hits) for x in entries), sum(len(x.stats.cache_misses) for x in entries))"
    )
    subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    shutil.copytree(files.PACKAGE, tmp_path / "safe_el_env", copy_function=shutil.copyfile)  # with new dates
    for name in ("urdf", "assets"):
        (tmp_path / name).symlink_to(files.PACKAGE.parent / name)
    cache = tmp_path / "cache"
    for folder in {x._cache.cache_path for x in jit.entries if x.__module__.startswith("safe_el_env.")}:
        if folder.exists():
            shutil.copytree(folder, cache / "kernels" / folder.name, ignore=shutil.ignore_patterns("*.lock", ".*"))
    before = sorted((cache / "kernels").rglob("*"))
    environment = os.environ | {"SAFE_EL_CACHE": str(cache), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    where, hits, misses = done.stdout.rsplit(maxsplit=2)
    assert where.startswith(str(tmp_path))
    assert (int(hits) > 3, int(misses)) == (True, 0)
    assert sorted((cache / "kernels").rglob("*")) == before


def test_a_cache_that_refuses_every_write_is_still_read(run, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    run(double, 4)
    for name in ("open", "utime", "mkdir", "replace"):
        monkeypatch.setattr(os, name, refuse)
    assert [run(double, 4), run(triple, 4), run(triple, 4)] == [(8, True), (12, False), (12, False)]


def keep(number, built):
    return files.cached("test", number, lambda: built.append(number) or {"bytes": np.zeros(100_000, dtype=np.uint8)})


def test_the_cache_keeps_its_bound_by_dropping_what_has_gone_unused_and_nothing_of_the_users(empty_cache, monkeypatch):
    monkeypatch.setenv("SAFE_EL_CACHE_MB", "1")
    empty_cache.mkdir(parents=True)
    (empty_cache / "mine.npz").write_bytes(bytes(2_000_000))
    built = []
    for number in range(1, 30):
        for path in empty_cache.iterdir():  # a clock may be too coarse to tell these apart
            os.utime(path, (path.stat().st_mtime - 1,) * 2)
        keep(0, built)
        keep(number, built)
        assert sum(path.stat().st_size for path in empty_cache.glob("test-*")) <= 1e6
    keep(29, built)
    keep(1, built)
    assert built == [*range(30), 1]
    assert (empty_cache / "mine.npz").exists()


@pytest.mark.parametrize("bound", ["much", "-1", "nan"])
def test_a_bad_bound_is_named(empty_cache, monkeypatch, bound):
    monkeypatch.setenv("SAFE_EL_CACHE_MB", bound)
    with pytest.raises(ValueError, match="SAFE_EL_CACHE_MB"):
        keep(0, [])
