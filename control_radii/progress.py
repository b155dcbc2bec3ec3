"""Progress bars that appear only once work has lasted a while."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from .errors import breakdown_explained
from .threads import one_pool

# A bar appears after this time. In a notebook, one for every quick call would be clutter.
DELAY_SECONDS = 2.0

# The function that counts one step of the current public call; None outside one.
_active: ContextVar[Callable[[], Any] | None] = ContextVar("progress", default=None)


def _no_step() -> None:
    """Stands in for the step counter where no bar is wanted."""


@cache
def _bar_class() -> Any:
    """The class of the bars, for which tqdm is imported on first use."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then falls back to text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    # Without the thread that tqdm would otherwise leave running in the user's process.
    return type("Bar", (tqdm,), {"monitor_interval": 0})


@contextmanager
def tracking(label: str, enabled: bool, total: int | None = None) -> Iterator[None]:
    """The scope of a public call: `tick` counts on its bar, and `one_pool` limits threads."""
    if _active.get() is not None:
        yield
        return

    bar, steps, due = None, 0, time.monotonic() + DELAY_SECONDS

    def step() -> None:
        """The bar is made only once it is due, so that quick calls do not pay for it."""
        nonlocal bar, steps
        steps += 1
        if bar is not None:
            bar.update()
        elif time.monotonic() >= due:
            options = {"unit": "step", "leave": False, "miniters": 1, "initial": steps}
            bar = cleanup.enter_context(_bar_class()(desc=label, total=total, **options))

    with ExitStack() as cleanup, one_pool(), breakdown_explained(label):
        token = _active.set(step if enabled else _no_step)
        cleanup.callback(_active.reset, token)
        yield


def tick() -> None:
    """Record one step of work."""
    (_active.get() or _no_step)()


@contextmanager
def silenced() -> Iterator[None]:
    """Keep the steps of inner work off the current bar, and show no bar for them."""
    token = _active.set(_no_step)
    try:
        yield
    finally:
        _active.reset(token)
