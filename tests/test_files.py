"""What `save` and `load` keep beyond the matrices: names, forms, and the file's own properties."""

import os
import stat

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from builders import s
from pytest import approx

import control_radii as cr

J, R, Q = np.array([[0.0, 1], [-1, 0]]), np.diag([0, 0.5]), np.diag([8, 0.5])
G, K, S = np.array([[0.0], [1]]), np.array([[0], [0.1]]), np.array([[0.3]])
NAMES = {"inputs": ["force"], "outputs": ["vitesse é"], "states": ["q", "momentum"], "name": "mass"}
posix = pytest.mark.skipif(os.name != "posix", reason="modes and links")


@pytest.fixture(params=[".mat", ".npz"])
def path(request, tmp_path):
    return tmp_path / f"model{request.param}"


def written(path, content):
    scipy.io.savemat(path, content) if path.suffix == ".mat" else np.savez(path, **content)
    return path


def again(sys, path):
    cr.save(sys, path)
    return cr.load(path)


def names(sys):
    return sys.name, sys.input_labels, sys.output_labels, sys.state_labels


def response(point, E=1, K=0, S=0, Q=Q):
    return (G + K).T @ Q @ np.linalg.solve(point * np.eye(2) * E - (J - R) @ Q, G - K) + S


def test_names_are_kept(path):
    sys = ct.ss(J - R, G, G.T, 0, **NAMES)
    assert names(again(sys, path)) == names(sys)
    joined = ct.interconnect(
        [sys, ct.tf(1, [1, 1], inputs="u", outputs="force")],
        inputs="u",
        outputs="force",
        check_unused=False,
        name="both",
    )
    assert names(again(joined, path)) == names(joined)
    assert names(again(ct.tf(1, [1, 1], inputs="a", outputs="b", name="F"), path))[:3] == (
        "F",
        ["a"],
        ["b"],
    )
    assert again(nameless := ct.ss(-1, 1, 1, 0), path).name != nameless.name


@pytest.mark.parametrize(
    "states", [["", ""], ["x", "x"], ["a.b", "c"], ["x"], [1, 2], np.array([{}, {}])]
)
def test_names_that_do_not_fit_are_left_out(path, states):
    sys = cr.load(
        written(path, {"A": J, "B": G, "C": G.T, "StateName": states, "InputName": ["f"]})
    )
    assert (sys.state_labels, sys.input_labels) == (["x[0]", "x[1]"], ["f"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*states were dropped")
@pytest.mark.parametrize(
    "make",
    [
        lambda: cr.ph(J, R, G, K, S, Q=Q, **NAMES),
        lambda: cr.ph(1j, 1, 1 + 1j),
        lambda: cr.to_ph(cr.examples.rlc_ladder(4)),
        lambda: cr.to_ph(s / (s**2 + 1e12)),
        lambda: cr.to_ph(ct.ss(np.diag([-1, -2]), [[1], [0]], [[1, 1]], 1)),
        lambda: cr.to_ph(ct.ss([], [], [], 2)),
        lambda: cr.to_ph(ct.sample_system(cr.examples.rlc_ladder(3), 0.1, "bilinear")),
        lambda: cr.to_ph(ct.sample_system(ct.ss(s / (s**2 + 1)), 0.1, "bilinear")),
    ],
)
def test_a_form_is_kept(path, make):
    form = make()
    loaded = again(form, path)
    assert type(loaded) is type(form)
    for key in (*"ABCDJRGKSNQ", "dt", "transform", "dropped_states", "error"):
        assert np.array_equal(getattr(loaded, key), getattr(form, key)), key
    if getattr(form, "name", "") == "mass":
        assert names(loaded) == names(form)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_edited_form_is_not_believed(tmp_path, dt):
    form = cr.ph(J, R, G, K, S, Q=Q)
    cr.save(cr.to_ph(ct.sample_system(form, dt, "bilinear")) if dt else form, tmp_path / "a.npz")
    content = dict(np.load(tmp_path / "a.npz"))
    content["D"] = -content["D"]
    with pytest.warns(UserWarning, match="does not fit") as caught:
        sys = cr.load(written(tmp_path / "a.npz", content))
    assert type(sys) is ct.StateSpace and sys.D < 0 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"G": G, "Q": Q}, {}),
        ({"B": G, "Q": Q, "C": G.T @ Q, "D": 0, "E": np.eye(2)}, {}),
        ({"B": G, "D": S, "E": np.zeros((0, 0))}, {"Q": np.eye(2), "S": S}),
        ({"G": G, "Q": Q, "P": K, "S": S, "N": 0}, {"K": K, "S": S}),
        ({"G": G, "Q": Q, "K": K, "S": S, "E": 2 * np.eye(2)}, {"K": K, "S": S, "E": 2}),
    ],
)
def test_files_of_port_hamiltonian_models(path, content, options):
    sys = cr.load(written(path, {"J": J, "R": R} | content))
    assert type(sys) is (cr.DescriptorSystem if "E" in options else cr.PortHamiltonian)
    assert np.ravel(sys(1j)) == approx(np.ravel(response(1j, **options)))


@pytest.mark.parametrize("limit", [1, 600])
def test_sparse_parts_in_a_struct(tmp_path, limit):
    ct.set_defaults("radii", dense_states=limit)
    parts = {k: scipy.sparse.csc_array(v) for k, v in {"J": J, "R": R, "Q": Q, "G": G}.items()}
    sys = cr.load(written(tmp_path / "a.mat", {"sys": parts | {"P": K, "S": S}, "other": 1}))
    assert sys.is_sparse if limit == 1 else isinstance(sys, cr.PortHamiltonian)
    assert np.ravel(sys(1j)) == approx(np.ravel(response(1j, K=K, S=S)))


@pytest.mark.filterwarnings("error")
def test_weights_in_a_workspace_are_no_form(tmp_path):
    model, others = {"A": -1, "B": 1, "C": 2}, {"J": J, "R": R, "Q": Q, "G": G}
    for name, content in [("a.npz", model | others), ("a.mat", {"sys": model} | others)]:
        assert cr.load(written(tmp_path / name, content)).dcgain() == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"J": np.eye(2)}, "skew"),
        ({"R": -R}, "semidefinite"),
        ({"C": G.T + 1}, "C is not"),
        ({"K": K, "P": K}, "both K and P"),
        ({"Ts": 0.1}, "continuous time"),
        ({"InputDelay": 1}, "delay"),
    ],
)
def test_bad_parts_are_refused(path, change, message):
    with pytest.raises(ValueError, match=message):
        cr.load(written(path, {"J": J, "R": R, "G": G} | change))


@posix
def test_overwriting_keeps_the_mode_and_follows_a_link(path, tmp_path):
    (tmp_path / "store").mkdir()
    target = tmp_path / "store" / "version"
    path.symlink_to(target)
    cr.save(1 / (s + 1), path)
    target.chmod(0o600)
    assert again(2 / (s + 1), path).dcgain() == approx(2)
    assert path.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert list(target.parent.iterdir()) == [target]


@posix
def test_only_a_file_is_replaced(path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        cr.save(1 / (s + 1), path / path.name)
    os.mkfifo(path)
    with pytest.raises(OSError, match="not an ordinary file"):
        cr.save(1 / (s + 1), path)
    assert path.is_fifo()
