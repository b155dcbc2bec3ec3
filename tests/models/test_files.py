import control as ct
import numpy as np
import oracles
import pytest
import scipy.io
import scipy.sparse

import control_radii as cr

MODEL = {"A": np.array([[0.5, 0], [0.25, 0]]), "B": np.array([[1], [2]]), "C": np.array([[3, 4]])}


@pytest.mark.parametrize(
    ("content", "dt"),
    [
        (MODEL, 0),
        ({key.lower(): value for key, value in MODEL.items()}, 0),
        (MODEL | {"D": np.zeros((0, 0)), "E": np.zeros((0, 0))}, 0),
        (
            MODEL
            | {"B": MODEL["B"].astype(np.uint8), "C": scipy.sparse.csc_array(1.0 * MODEL["C"])},
            0,
        ),
        (MODEL | {"A": scipy.sparse.csc_array(MODEL["A"])}, 0),
        (MODEL | {"Ts": 0.1, "notes": "text"}, 0.1),
        (MODEL | {"Ts": -1}, True),
        ({"sys": MODEL | {"dt": 2}}, 2),
    ],
)
def test_mat_files_as_people_save_them(tmp_path, content, dt):
    scipy.io.savemat(tmp_path / "model.MAT", content, appendmat=False)
    sys = cr.load(tmp_path / "model.MAT")
    assert sys.dt == dt
    assert (sys.dt is True) == (dt is True)
    assert np.ravel(sys(1.0)) == pytest.approx(16)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    "sys",
    [
        ct.ss(*MODEL.values(), 1, True),
        ct.ss([], [], [], [[1, 2]]),
        cr.DescriptorSystem(1j, 1, 1, E=2, dt=0.5),
    ],
)
def test_round_trip(tmp_path, sys, suffix):
    cr.save(sys, tmp_path / f"model{suffix}")
    loaded = cr.load(tmp_path / f"model{suffix}")
    assert (type(loaded), loaded.dt or 0) == (type(sys), sys.dt or 0)
    for old, new in zip(
        [*oracles.matrices(sys), oracles.mass(sys)],
        [*oracles.matrices(loaded), oracles.mass(loaded)],
        strict=True,
    ):
        assert np.array_equal(old, new)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "model.npz", **MODEL | {"A": np.array([Trap()])})
    with pytest.raises(ValueError, match="pickled"):
        cr.load(tmp_path / "model.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("new.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400), "'-v7'"),
        ("broken.mat", b"abc", "damaged"),
        ("broken.npz", b"PK\x03\x04abc", "damaged"),
        ("model.csv", b"1,2", r"\.mat or \.npz"),
        ("two.mat", {"first": MODEL, "second": MODEL}, "2 models"),
        ("other.mat", {"M": 1, "K": 2}, "needs matrices named A, B and C"),
        ("both.mat", MODEL | {"a": 1}, "both"),
        ("periods.mat", MODEL | {"dt": 1, "Ts": 2}, "several sampling periods"),
    ],
)
def test_unreadable_files(tmp_path, name, content, message):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        scipy.io.savemat(tmp_path / name, content)
    with pytest.raises(ValueError, match=message):
        cr.load(tmp_path / name)


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(path, **_):
        path.write_bytes(b"half")
        raise OSError("no space left")

    (tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        cr.save(ct.tf(1, [1, 1]), tmp_path / "model.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
