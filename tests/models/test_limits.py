"""Oversized inputs are refused from their shapes, before anything large is allocated."""

import subprocess
import sys
import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import control_radii as cr
from control_radii.models.limits import require_model


def refused(call, match, most=2**25):
    """The call raises, having allocated little."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=match):
            call()
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("function", [cr.stability_radius, cr.check_passivity, cr.passivate])
def test_ports_count(function):
    identity, row = scipy.sparse.eye_array(40_000), np.ones((1, 8000))
    refused(lambda: function((-identity, identity, identity, 0)), "40000 x 40000 ports")
    refused(lambda: function((-1, row, row.T, 0)), "1 state and 8000 x 8000 ports")
    refused(lambda: function((-1, row.tolist(), row.T.tolist(), 0)), "8000 x 8000 ports")


@pytest.mark.parametrize("function", [cr.stability_radius, cr.check_passivity])
def test_states_of_a_sparse_model_count(function):
    ct.set_defaults("radii", memory_limit=2**26)
    A, ones = -scipy.sparse.eye_array(200_000), np.ones(200_000)
    refused(lambda: function((A, ones, ones, 0)), "sparse work on 200000 states")


def test_nearly_empty_sparse_matrix_is_refused_before_it_is_compressed():
    A = scipy.sparse.coo_array(([-1.0], ([0], [0])), shape=(10**9, 10**9))
    refused(lambda: cr.stability_radius(A), "1000000000 states")
    refused(lambda: cr.DescriptorSystem(A, 1, 1), "a copy of A")


@pytest.mark.parametrize("failure", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_factorization_without_memory_is_not_called_singular(failure, monkeypatch):
    original = scipy.sparse.linalg.splu

    def splu(matrix, **options):
        if not options:  # those of sE - A
            raise failure
        return original(matrix, **options)

    monkeypatch.setattr("scipy.sparse.linalg.splu", splu)
    with pytest.raises(ValueError, match="needs more memory"):
        cr.stability_radius(cr.examples.rlc_ladder(400, R=1.0, G=1.0, sparse=True))


def test_entries_of_a_transfer_function_count():
    ct.set_defaults("radii", memory_limit=2**24)
    G = ct.tf([[[1.0]] * 20] * 20, [[[1.0, 1 + i + j / 20] for j in range(20)] for i in range(20)])
    refused(lambda: cr.stability_radius(G), "20 x 20 transfer function .* 400 poles", 2**18)


def test_dense_matrix_is_refused_before_it_is_copied():
    A = np.broadcast_to(-1.0, (12_000, 12_000))
    refused(lambda: cr.stability_radius(A), "12000 states")
    refused(lambda: cr.check_passivity((A, A[0], A[0], 0)), "12000 states")


def test_block_diagonal_matrix_needs_less():
    ct.set_defaults("radii", memory_limit=200 * 60**2)
    A, coupling = np.kron(np.eye(30), [[-1, 2], [-2, -1]]), np.eye(60, k=2)
    assert cr.stability_radius((A, np.ones(60), np.ones(60), 0)).exact
    refused(lambda: cr.stability_radius((A + coupling, np.ones(60), np.ones(60), 0)), "60 states")
    refused(lambda: require_model(A, np.eye(60) + coupling), "60 states")


def write(path, content):
    if path.suffix == ".npz":
        np.savez_compressed(path, **content)
    else:
        version = {"old": {"format": "4"}, "plain": {}}.get(path.stem, {"do_compression": True})
        scipy.io.savemat(path, content, **version)
    return path


FILES = ["model.npz", "model.mat", "plain.mat", "old.mat"]
STATES = {"A": -np.eye(1000, dtype=np.int8), "B": np.ones((1000, 1)), "C": np.ones((1, 1000))}
PORTS = {"a": -1.0, "b": np.ones((1, 8000)), "c": np.ones((8000, 1))}
SMALL = {"A": -1.0, "B": 1.0, "C": 2.0}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("content", "cause"),
    [(STATES, "1000 states"), (PORTS, "8000 x 8000 ports"), (SMALL | {"D": STATES["A"]}, "read")],
)
def test_files_are_refused_from_their_headers(tmp_path, monkeypatch, name, content, cause):
    ct.set_defaults("radii", memory_limit=2**24)
    path = write(tmp_path / name, content)
    monkeypatch.delattr(np, "load")
    monkeypatch.delattr(scipy.io, "loadmat")
    with pytest.raises(ValueError, match=f"{name} is too large: .*{cause}.*memory_limit"):
        cr.load(path)


@pytest.mark.parametrize("name", ["model.mat", "plain.mat"])
def test_headers_inside_structs_and_of_sparse_matrices_count(tmp_path, name):
    ct.set_defaults("radii", memory_limit=2**24)
    nested = write(tmp_path / name, {"job": {"notes": ["x", 1], "empty": {}, "sys": STATES}})
    refused(lambda: cr.load(nested), "too large: .*1000 states", 2**22)
    identity = scipy.sparse.eye_array(40_000, format="csc")
    wide = write(tmp_path / name, {"A": -identity, "B": identity, "C": identity})
    refused(lambda: cr.load(wide), "too large: .*40000 x 40000 ports", 2**22)
    narrow = write(tmp_path / name, {"A": -identity, "B": identity[:, :1], "C": identity[:1]})
    assert cr.load(narrow).nstates == 40_000


@pytest.mark.parametrize("name", FILES)
def test_the_rest_of_a_workspace_does_not_count(tmp_path, name):
    ct.set_defaults("radii", memory_limit=2**20)
    assert cr.load(write(tmp_path / name, SMALL | {"data": STATES["A"]})).dcgain() == 2
    if name in ("model.mat", "plain.mat"):
        content = {"log": {"data": STATES["A"]}, "sys": SMALL}
        assert cr.load(write(tmp_path / name, content)).dcgain() == 2


CAPPED = """
import resource, numpy as np, scipy.sparse
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
from control_radii.models.limits import require_model
A = scipy.sparse.kron(scipy.sparse.eye_array(1920), [[-1, 2], [-2, -1]], format="csr")
require_model(A.toarray(), None, (64, 64))
try:
    require_model(A + scipy.sparse.eye_array(3840, k=2), None, (64, 64))
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space cap")
def test_the_process_own_cap_counts(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    output = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, check=True).stdout
    assert b"address-space cap" in output
    assert b"memory_limit" not in output  # raising it would not help
