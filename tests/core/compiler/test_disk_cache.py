"""Whatever happens to the cache on disk, or to numba's private parts, answers are right."""

import sys

import numba
import numpy as np
import pytest

import fkrare.compiled
from fkrare.compiler.code import disk_cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def was_loaded(gain=3):
    """Whether a new dispatcher found the function on disk. Either way its answer is right."""

    def scaled(x):
        return gain * x

    compiled = fkrare.compiled.cached(scaled)
    assert compiled(2) == 2 * gain
    return bool(compiled.stats.cache_hits)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
    ],
)
def test_a_damaged_file_is_made_again(damage, folder):
    assert [was_loaded(), was_loaded()] == [False, True]
    (file,) = folder.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [was_loaded(), was_loaded()] == [False, True]


def test_a_full_disk_leaves_no_file_and_no_stale_code(folder, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    was_loaded()
    monkeypatch.setattr(disk_cache.os, "replace", full)
    assert [was_loaded(gain=4), was_loaded(gain=4)] == [False, False]
    assert len([path for path in folder.rglob("*") if path.is_file()]) == 1


def test_without_the_private_parts_of_numba(folder, monkeypatch):
    def twice(inputs, outputs, data, generator):
        outputs[0] = 2 * inputs[0]

    was_loaded()
    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    assert not was_loaded()
    real = sys.modules["numba.core.ccallback"].CFunc

    def moved(function, signature, *, locals, options):
        return real(function, signature, locals, options)

    monkeypatch.setattr("numba.core.ccallback.CFunc", moved)
    assert fkrare.compiled.routine(twice)(cost=1.0)([4.0], 1, np.random.default_rng(0)) == [8.0]
