"""The memory that a model needs, estimated from its shapes before anything is allocated.

The byte counts are empirical estimates. One that is too low lets a `MemoryError` through, one that
is too high refuses a model that would fit; no bound depends on them. Throughout, `order` is the
number of states n, and `ports` is (outputs, inputs) = (p, m).
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

# The setting in python-control's defaults, and its default in bytes: what a laptop can spare.
_MEMORY_KEY = "radii.memory_limit"
_DEFAULT_MEMORY = 8 * 2**30


def declare_setting(key: str, default: int) -> None:
    """Add a key to python-control's defaults, and to the table that `reset_defaults` reads."""
    ct.config.defaults.setdefault(key, default)
    getattr(ct.config, "_control_defaults", {})[key] = default


declare_setting(_MEMORY_KEY, _DEFAULT_MEMORY)

# Peak bytes per entry of A in dense work. The Hamiltonian pencil has order 2n, so this allows for
# ten real matrices of that order: 10 · 4 · 8 bytes.
_DENSE_WORK = 320
# The same for a block diagonal A, which is only stored: 12 doubles, for its copies and bases.
_STORAGE = 96
# Peak bytes per entry of B and C, which are copied and solved for: 4 doubles.
_PORT_STORAGE = 32
# Peak bytes per state of a large sparse model: its poles, bases, copies and one round of intervals.
_SPARSE_STATE = 800
# Peak bytes per stored entry of its A and E, in all their copies; a factorization may fill in more.
_SPARSE_ENTRY = 100
# Bytes per column and per stored entry to copy a sparse matrix and check it.
_SPARSE_COPY = 32
# Bytes that the rational arithmetic holds for one entry of a transfer function.
_TRANSFER_ENTRY = 2000
# Up to these 16 MiB the operating system is not asked what is left, which keeps small models fast.
_NEGLIGIBLE = 2**24
# Where Linux states a container's limit, for version 2 and version 1 of cgroups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(
    order: int,
    *,
    is_complex: bool = False,
    ports: tuple[int, ...] = (0, 0),
    largest_block: int | None = None,
) -> None:
    """Refuse dense work on a model of this size if it will not fit.

    If A is block diagonal, only its `largest_block` is decomposed, and the rest is stored.
    """
    block = order if largest_block is None else largest_block
    needed = max(_dense_work(block, ports), _STORAGE * order**2 + _port_storage(order, ports))
    require_bytes((1 + is_complex) * needed, f"dense work on {_size_text(order, ports)}")


def require_model(
    A: Any, E: Any = None, ports: tuple[int, ...] = (0, 0), *, is_complex: bool = False
) -> None:
    """`require_memory` for these matrices. What is not a square array is left to validation."""
    if not (isinstance(A, np.ndarray) or scipy.sparse.issparse(A)):
        return
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        return
    is_complex = is_complex or np.iscomplexobj(A)
    check = functools.partial(require_memory, A.shape[0], is_complex=is_complex, ports=ports)
    try:
        check()
    except ValueError:
        # It may still fit block by block. Storage comes first: finding the blocks takes memory too.
        check(largest_block=0)
        check(largest_block=_largest_block(A, E))


def require_ports(order: int, ports: tuple[int, int]) -> None:
    """Refuse ports that are too many, however sparse A is."""
    needed = _dense_work(0, ports) + _port_storage(order, ports)
    require_bytes(needed, f"a model of {_size_text(order, ports)}", "Select fewer ports")


def require_sparse_copy(matrix: Any, name: str) -> None:
    """Refuse a sparse matrix that cannot even be compressed, which takes a pointer per column."""
    needed = _SPARSE_COPY * (max(matrix.shape) + matrix.nnz)
    require_bytes(needed, f"a copy of {name}, of shape {matrix.shape},")


def require_sparse_work(A: Any, E: Any = None, ports: tuple[int, ...] = (0, 0)) -> None:
    """Refuse a model that is too large although it stays sparse."""
    order, entries = A.shape[0], A.nnz + (0 if E is None else E.nnz)
    needed = _SPARSE_STATE * order + _SPARSE_ENTRY * entries + _port_storage(order, ports)
    require_bytes(needed, f"sparse work on {_size_text(order, ports)}")


def require_transfer(order: int, ports: tuple[int, int]) -> None:
    """Refuse a transfer function whose entries have `order` poles in all, if it won't fit."""
    require_bytes(
        _dense_work(order, ports) + _TRANSFER_ENTRY * math.prod(ports),
        f"a {ports[0]} x {ports[1]} transfer function whose entries have {order} poles in all",
        "Pass a state-space model with fewer states",
    )


def require_array(shape: tuple[int, ...], name: str, *, is_complex: bool = False) -> None:
    """Refuse to fill in a matrix that would not fit."""
    what = f"{name} as a dense array of shape {shape}"
    require_bytes(8 * (1 + is_complex) * math.prod(shape), what)


def require_bytes(needed: float, what: str, remedy: str = "Reduce the model") -> None:
    """Refuse `what` if it needs more than the setting allows, or than the process can get."""
    limit = ct.config.defaults.get(_MEMORY_KEY, _DEFAULT_MEMORY)
    obtainable, source = _obtainable() if needed > _NEGLIGIBLE else (math.inf, "")
    if needed <= min(limit, obtainable):
        return
    reasons, remedies = [], []
    if needed > limit:
        reasons.append(f"the limit of {limit / 2**30:.3g} GiB")
        remedies.append("raise the limit with control.set_defaults('radii', memory_limit=<bytes>)")
    if needed > obtainable:
        reasons.append(f"the {obtainable / 2**30:.3g} GiB that {source}")
        remedies.append("give the process more memory")
    raise ValueError(
        f"{what} needs about {needed / 2**30:.3g} GiB, over {' and '.join(reasons)}. "
        f"{remedy}, or {' and '.join(remedies)}"
    )


@contextlib.contextmanager
def shortage_explained() -> Iterator[None]:
    """Turn a `MemoryError` of a sparse search into advice; shapes cannot predict its fill-in."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(
            "the search of this sparse model needs more memory than the process can get. "
            "Reduce the model, or give the process more memory"
        ) from error


def available_bytes() -> float:
    """The most that `require_bytes` would let pass."""
    return float(min(ct.config.defaults.get(_MEMORY_KEY, _DEFAULT_MEMORY), _obtainable()[0]))


def _dense_work(order: int, ports: tuple[int, ...]) -> float:
    """Peak bytes for the Hamiltonian pencil, whose order is 2n + p + m."""
    return _DENSE_WORK * (order + sum(ports) / 2) ** 2


def _port_storage(order: int, ports: tuple[int, ...]) -> int:
    """Peak bytes for B and C."""
    return _PORT_STORAGE * order * sum(ports)


def _size_text(order: int, ports: tuple[int, ...]) -> str:
    """The size of a model, for a message."""
    states = f"{order} state{'s' * (order != 1)}"
    return f"{states} and {ports[0]} x {ports[1]} ports" if any(ports) else states


def _largest_block(A: Any, E: Any) -> int:
    """The order of the largest block in the finest block diagonal form of the pencil.

    With more than n²/4 nonzeros some block has more than n/4 states. Then n is returned, which
    saves building a graph that is nearly dense.
    """
    n, patterns = A.shape[0], [M != 0 for M in (A, E) if M is not None]
    if max(pattern.sum() for pattern in patterns) > n * n / 4:
        return int(n)
    graph = sum(map(scipy.sparse.csr_array, patterns))
    return int(np.bincount(connected_components(graph, directed=False)[1]).max(initial=0))


def _obtainable() -> tuple[float, str]:
    """The bytes that the process can get, and the words for what limits them."""
    bounds = [(_installed(), "this machine or container has")]
    if sys.platform != "win32":
        import resource

        cap, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
        if cap != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            source = "the process's address-space cap (ulimit -v) leaves"
            bounds.append((max(cap - used, 0), source))
    return min(bounds)


@functools.cache
def _installed() -> float:
    """The bytes of the machine or container, whichever is less; inf if unknown.

    Not what is free just now: whether a model is accepted must not depend on other programs.
    """
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)
