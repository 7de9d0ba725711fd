"""numba's machine code on disk. Whatever is wrong with the cache costs a recompile and no more.

numba's own cache will not do. Its key ignores what a function calls, so it can hand back stale
code, and it trusts its files, so a damaged one crashes the program. This one stands on private
parts of numba, all of which are used inside `contextlib.suppress`: if a release of numba moves
them, code is simply compiled in each process.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite
import numba

from fkrare.compiler.digests import digest

Numba: TypeAlias = Any
"""One of numba's internal objects, which have no published types."""
_CHECKSUM_BYTES = 32


def attach_cache(compiler: Numba, function: Callable[..., object]) -> None:
    """Make a dispatcher or a C callback keep its code on disk, if that can be done."""
    with contextlib.suppress(Exception):  # as when there is no folder that can be written
        compiler._cache = _DiskCache(function)


class _DiskCache:
    """A file for each signature and processor. It has a checksum, and then the pickled code."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._codec = importlib.import_module("numba.core.caching").CompileResultCacheImpl(function)
        self.cache_path: str = self._codec.locator.get_cache_path()

    def load_overload(self, signature: Numba, context: Numba) -> Numba:
        with contextlib.suppress(Exception):
            contents = self._path(signature, context.codegen()).read_bytes()
            checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
            if checksum == self._checksum(code):
                _prepare(context)
                return self._codec.rebuild(context, pickle.loads(code))
        return None

    def save_overload(self, signature: Numba, compiled: Numba) -> None:
        with contextlib.suppress(Exception):
            if not self._codec.check_cachable(compiled):
                return
            serialize = importlib.import_module("numba.core.serialize")
            code = serialize.dumps(self._codec.reduce(compiled))
            path = self._path(signature, compiled.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                draft.write_bytes(self._checksum(code) + code)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls this to recompile. A stale file fails its checksum, so none need go."""

    def _path(self, signature: Numba, codegen: Numba) -> Path:
        key = hashlib.sha256(f"{signature} {codegen.magic_tuple()}".encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._codec.filename_base}.{key}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        """It covers the source too, so stale code looks like damaged code."""
        return hashlib.sha256(self._source + code).digest()

    @functools.cached_property
    def _source(self) -> bytes:
        return f"{digest(self._function)} {numba.__version__} {llvmlite.__version__}".encode()


def _prepare(context: Numba) -> None:
    """Define the symbols that saved code refers to. A full refresh takes half a second more."""
    try:
        importlib.import_module("numba.cpython.hashing")
        importlib.import_module("numba.core.runtime").rtsys.initialize(context)
    except (ImportError, AttributeError, TypeError):
        context.refresh()
