"""One function over many models, in parallel."""

from __future__ import annotations

import contextlib
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import control as ct
import joblib
from threadpoolctl import threadpool_limits

from .progress import silenced, tick, tracking
from .results import pack, unpack


def _run(
    function: Callable[..., Any],
    packed: Any,
    options: dict[str, Any],
    settings: dict[str, Any] | None,
) -> tuple[bool, Any]:
    """(whether it worked, the outcome); `settings` come from the parent of a worker."""
    ct.config.defaults.update(settings or {})
    limit = contextlib.nullcontext() if settings is None else threadpool_limits(1)
    try:
        with limit, silenced():
            return True, pack(function(unpack(packed), **options))
    except Exception as error:
        # A traceback does not survive the way back from a worker; its text does.
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
        return False, error


def sweep(
    function: Callable[..., Any],
    systems: Iterable[Any],
    n_jobs: int | None = None,
    *,
    progress: bool = True,
    **options: Any,
) -> list[Any]:
    """Apply a function to many models, in parallel if asked.

    Parameters
    ----------
    function : callable
        Called as ``function(sys, **options)``.
    systems : iterable
        The models.
    n_jobs : int, optional
        As in joblib: −1 uses all cores. `joblib.parallel_config` selects the back end, Dask
        included. Parallel workers use one BLAS thread each.
    progress : bool
        Show a progress bar if the work lasts.
    **options
        Passed to `function`.

    Returns
    -------
    list
        In the order of `systems`. Where the function failed, the entry is the exception, and
        one warning lists these.

    Examples
    --------
    >>> radii = cr.sweep(cr.stability_radius, [ct.tf(k, [1, 1]) for k in (1, 2, 4)])
    >>> [round(r.value, 6) for r in radii]
    [1.0, 0.5, 0.25]
    """
    if not callable(function):
        raise TypeError("the first argument must be a function, such as cr.stability_radius")
    if isinstance(systems, ct.InputOutputSystem):
        raise TypeError("systems must be a list of models, not a single one")
    models = [pack(sys) for sys in systems]
    pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    is_parallel = joblib.effective_n_jobs(pool.n_jobs) > 1
    settings = {k: v for k, v in ct.config.defaults.items() if k.startswith("radii.")}
    task = joblib.delayed(_run)
    results: list[Any] = []
    failures = []
    # The outer limit makes the inner ones, which threads share, restore to the same value.
    with tracking("sweep", progress, len(models)), threadpool_limits(1 if is_parallel else None):
        for worked, outcome in pool(
            task(function, sys, options, settings if is_parallel else None) for sys in models
        ):
            if not worked:
                failures.append(len(results))
            results.append(unpack(outcome))
            tick()
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(models)} models failed, at positions {failures[:10]}; the "
            f"first with {results[failures[0]]!r}",
            stacklevel=2,
        )
    return results
