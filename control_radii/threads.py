"""Keep the BLAS thread pools of NumPy, SciPy and slycot from fighting over the cores.

Their wheels each bring a pool whose idle threads spin. Work that alternates between them then
runs up to twice as slowly as on one thread. NumPy's pool does the heavy work here, so the
others are held to one thread while a call lasts.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_calls = 0
_saved: list[int] = []


@cache
def _rival_pools() -> list[Any]:
    """None where all three packages share one BLAS."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        pool
        for pool in pools
        if any(part.startswith(("scipy", "slycot")) for part in Path(pool.filepath).parts[-3:-1])
    ]


@contextmanager
def one_pool() -> Iterator[None]:
    """Limit the rival pools; the last of several concurrent calls restores them."""
    global _calls
    with _lock:
        if not _calls:
            _saved[:] = [pool.num_threads for pool in _rival_pools()]
            for pool in _rival_pools():
                pool.set_num_threads(1)
        _calls += 1
    try:
        yield
    finally:
        with _lock:
            _calls -= 1
            if not _calls:
                for pool, count in zip(_rival_pools(), _saved, strict=True):
                    pool.set_num_threads(count)
