"""numba's machine code on disk. Whatever is wrong with the cache costs a recompile and no more.

numba's own cache will not do. Its key ignores what a function calls, so it can hand back stale
code, and it trusts its files, so a damaged one crashes the program. This one stands on private
parts of numba. If a release of numba moves them, code is compiled in each process.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import llvmlite
import numba

from fkrare.compiler.digests import digest

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Signature

_MOVED = ImportError, AttributeError, TypeError
"""What is raised by a private part of numba that has changed."""
_CHECKSUM_BYTES = 32
"""The length of a SHA-256 digest."""


def attach_cache(compiler: Dispatcher | CFunc, function: Callable[..., object]) -> None:
    """Make a dispatcher or a C callback keep its code on disk, if that can be done."""
    # numba raises RuntimeError if there is no folder that can be written.
    with contextlib.suppress(RuntimeError, *_MOVED):
        compiler._cache = _DiskCache(function)


class _DiskCache:
    """A file for each signature and processor. It has a checksum, and then the pickled code."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._codec = importlib.import_module("numba.core.caching").CompileResultCacheImpl(function)
        self.cache_path: str = self._codec.locator.get_cache_path()

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        with contextlib.suppress(OSError, *_MOVED):
            contents = self._path(signature, context.codegen()).read_bytes()
            checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
            if checksum == self._checksum(code):
                _prepare(context)
                return self._codec.rebuild(context, pickle.loads(code))
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with contextlib.suppress(OSError, pickle.PicklingError, *_MOVED):
            if not self._codec.check_cachable(compiled):
                return
            serialize = importlib.import_module("numba.core.serialize")
            code = serialize.dumps(self._codec.reduce(compiled))
            path = self._path(signature, compiled.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            # The file is renamed into place, so that another process never reads half of it.
            draft = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                draft.write_bytes(self._checksum(code) + code)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls this to recompile. A stale file fails its checksum, so none need go."""

    def _path(self, signature: Signature, codegen: Codegen) -> Path:
        key = hashlib.sha256(f"{signature} {codegen.magic_tuple()}".encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._codec.filename_base}.{key}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        """It covers the source too, so stale code looks like damaged code."""
        return hashlib.sha256(self._source + code).digest()

    @functools.cached_property
    def _source(self) -> bytes:
        return f"{digest(self._function)} {numba.__version__} {llvmlite.__version__}".encode()


def _prepare(context: BaseContext) -> None:
    """Define the symbols that saved code refers to. A full refresh takes half a second more."""
    try:
        importlib.import_module("numba.cpython.hashing")
        importlib.import_module("numba.core.runtime").rtsys.initialize(context)
    except _MOVED:
        context.refresh()
