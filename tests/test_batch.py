"""Sweeps: their order and failures, their table, back ends and thread pools."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import control as ct
import joblib
import pytest
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import control_radii as cr

SYSTEMS = [ct.ss(-1, 1, 2, 0), "no model", ct.tf(4, [1, 1])]


def check_sweep(n_jobs):
    systems = [ct.ss(-1, 1, k, 0) for k in (1, 2)] + ["no model", ct.tf(4, [1, 1])]
    with pytest.warns(UserWarning, match=r"1 of 4 models failed, at positions \[2\]"):
        results = cr.sweep(cr.stability_radius, systems, n_jobs=n_jobs, field="real")
    assert isinstance(results.pop(2), TypeError)
    assert [result.value for result in results] == approx([1, 0.5, 0.25])
    assert results[1].system.poles() == approx(0)
    forms = cr.sweep(lambda sys: cr.to_ph(sys), systems[:2], n_jobs=n_jobs)
    assert [type(form) for form in forms] == [cr.PortHamiltonian] * 2


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.slow
def test_sweep(n_jobs):
    check_sweep(n_jobs)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_use_one_blas_thread(backend, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")

    def threads(_):
        return max(pool["num_threads"] for pool in threadpool_info())

    with threadpool_limits(2), joblib.parallel_config(backend):
        assert cr.sweep(threads, range(4), n_jobs=2) == [1] * 4


@pytest.mark.slow
def test_sweep_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        check_sweep(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_sweep_on_the_multiprocessing_back_end():
    with joblib.parallel_config("multiprocessing"), pytest.warns(UserWarning, match="1 of 3"):
        first, failure, last = cr.sweep(cr.stability_radius, SYSTEMS, n_jobs=2)
    assert [first, last] == approx([0.5, 0.25]) and isinstance(failure, TypeError)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_overlapping_sweeps_restore_the_threads(n_jobs):
    """The first to start is the first to end, while the second is at work."""
    started, joined, ended = (threading.Event() for _ in range(3))

    def run(announce, wait_for, n_jobs):
        with joblib.parallel_config("threading"):
            return cr.sweep(lambda _: announce.set() or wait_for.wait(60), [0], n_jobs)

    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2), ThreadPoolExecutor(2) as threads:
        cr.is_passive(SYSTEMS[0])  # leaves any thread free to set a limit
        before, first = counts(), threads.submit(run, started, joined, 2)
        started.wait(60)
        assert set(counts()) == {1}
        second = threads.submit(run, joined, ended, n_jobs)
        assert first.result() == [True]
        ended.set()
        assert second.result() == [True] and counts() == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1 of 3")
def test_a_sweep_with_a_failure_is_a_table():
    pd = pytest.importorskip("pandas")
    results = pickle.loads(pickle.dumps(cr.sweep(cr.stability_radius, SYSTEMS)))
    table = pd.DataFrame(results.to_dict(), index=list("abc"))
    assert table.value.dtype == float and table.value.idxmin() == "c"
    assert table.lower.tolist() == approx([0.5, float("nan"), 0.25], nan_ok=True)
    assert [error.partition(":")[0] for error in table.error] == ["", "TypeError", ""]
    assert cr.sweep(cr.is_passive, SYSTEMS).to_dict()["value"] == [True, None, True]
    both = cr.sweep(lambda sys: {"n": 1, "index": cr.passivity_index(sys)}, SYSTEMS).to_dict()
    assert both["n"] == [1, None, 1] and both["index.value"][0] == approx(0)
    assert cr.sweep(cr.is_passive, []).to_dict() == {"error": []}
