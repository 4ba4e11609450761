import pytest

collect_ignore = ["hosts"]  # they need MuJoCo, and run when their folder is named: `make test-mujoco`


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """An empty cache for data. Kernels chose their folder on import, and stay compiled."""
    monkeypatch.setenv("SAFE_EL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "data"
