"""Whatever happens to the files of machine code, the function runs and the files heal."""

import errno
import shutil

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from pyomo_ctg.solvers.compiled.internals.compiler import entry_point

pytestmark = pytest.mark.slow


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def as_at_a_start():
    doubled.__qualname__ = "doubled"
    return entry_point(doubled)


def is_from_disk(x=3):
    function = as_at_a_start()
    assert function(x) == 2 * x
    return bool(function.stats.cache_hits)


def with_a_hole(data):
    """It still unpickles, as a file may after a power cut."""
    return data[:1000] + bytes(500) + data[1500:]


DAMAGES = {
    "empty": lambda _: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: data[::-1],
    "a hole": with_a_hole,
}


@pytest.mark.parametrize(
    ("ending", "damage"),
    [*(("nbc", name) for name in DAMAGES), *(("nbi", name) for name in list(DAMAGES)[:3])],
)
def test_damaged_file_heals(ending, damage, folder):
    assert not is_from_disk() and is_from_disk()
    (path,) = folder.rglob(f"*.{ending}")
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert not is_from_disk() and is_from_disk()


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_full_disk_costs_only_a_compilation(failing, monkeypatch):
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, failing, no_space)
        assert not is_from_disk() and not is_from_disk()
    assert not is_from_disk() and is_from_disk()


def test_file_of_another_signature_is_not_run(folder, monkeypatch):
    assert not is_from_disk(3)
    next(folder.rglob("*.nbi")).write_bytes(b"")
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, "_save_data", no_space)
        assert not is_from_disk(0.25)
    assert not is_from_disk(0.25) and is_from_disk(0.25)


def test_folder_that_is_lost_after_the_import(folder):
    function = as_at_a_start()
    shutil.rmtree(folder)
    folder.touch()
    assert function(3) == 6
