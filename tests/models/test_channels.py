"""Channels by name or index, against python-control's own selection."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from builders import s
from pytest import approx

import control_radii as cr

RNG = np.random.default_rng(5)
A = np.array([[-0.3, 2, 0], [-2, -0.3, 1], [0, 0, -1]])
MATRICES = A, RNG.normal(size=(3, 4)), RNG.normal(size=(3, 3)), 0.1 * RNG.normal(size=(3, 4))
SYS = ct.ss(*MATRICES, inputs=["d[0]", "d[1]", "r", "n"], outputs=["a", "e", "b"])


def design():
    """A PI loop with a multiplicative uncertainty; its signals come first."""
    blocks = [
        ct.tf(1, [1, 1.2, 1], inputs="v", outputs="y"),
        ct.tf([1, 0.5], [1, 0], inputs="e", outputs="u"),
        ct.tf([0.5, 0.2], [0.2, 1], inputs="u", outputs="yd"),
        ct.summing_junction(["u", "ud"], "v"),
        ct.summing_junction(["r", "-y"], "e"),
    ]
    return ct.interconnect(blocks, inputs=["ud", "r"], outputs=["yd", "e"])


@pytest.mark.parametrize(
    ("inputs", "outputs", "columns", "rows"),
    [
        ("r", "e", [2], [1]),
        ("d", ["b", 0], [0, 1], [2, 0]),
        (-1, None, [3], [0, 1, 2]),
        (slice(1, 3), np.array([2, 1]), [1, 2], [2, 1]),
    ],
)
@pytest.mark.parametrize("form", [ct.ss, ct.tf, lambda sys: ct.sample_system(sys, 0.1)])
def test_a_radius_of_some_channels(form, inputs, outputs, columns, rows):
    sys = form(SYS)
    part = ct.ss(sys)[rows, columns]
    radius = cr.stability_radius(sys, inputs=inputs, outputs=outputs)
    assert radius.value == approx(1 / ct.linfnorm(part)[0], rel=1e-6)
    assert abs(ct.feedback(part, radius.allpass(), sign=1).poles() - radius.point).min() < 1e-6
    assert radius.system.input_labels == [SYS.input_labels[k] for k in columns]


@pytest.mark.parametrize(
    "sys",
    [
        MATRICES,
        scipy.signal.StateSpace(*MATRICES),
        cr.DescriptorSystem(2 * A, 2 * MATRICES[1], *MATRICES[2:], E=2 * np.eye(3)),
        (scipy.sparse.csc_array(A), *MATRICES[1:]),
    ],
)
def test_models_without_names_take_indices(sys):
    radius = cr.stability_radius(sys, inputs=[3, 0], outputs=1)
    assert radius.value == approx(1 / ct.linfnorm(SYS[1, [3, 0]])[0])


def test_time_bases_survive_the_selection():
    for sys, dt in [
        ((0.5, [[1, 1]], 1, 0), True),
        (scipy.signal.dlti([1], [1, -0.5]), None),
        (scipy.signal.dlti([], [0.5], 1), None),
        (ct.ss(0.5, [[1, 1]], 1, 0, None), True),
    ]:
        assert cr.stability_radius(sys, inputs=0, dt=dt).value == approx(0.5)


@pytest.mark.parametrize("form", [ct.ss, ct.tf])
def test_an_unstable_pole_in_another_channel_counts(form):
    sys = form(ct.combine_tf([[1 / (s + 1), 1 / (s - 1)]]))
    radius = cr.stability_radius(sys, inputs=0)
    assert radius.upper == 0 and "pole at 1 " in radius.reason


@pytest.mark.slow
def test_performance_by_names():
    sys = design()
    ordered = sys[["e", "yd"], ["r", "ud"]]
    for function, options in [(cr.performance_radius, {"level": 3}), (cr.worst_case_gain, {})]:
        named = function(sys, "ud", ["yd"], **options)
        assert named.value == approx(function(ordered, 1, 1, **options).value)
        assert "from yd to ud" in named.perturbed
        loop = ct.interconnect([sys, named.allpass()], inputs="r", outputs="e")
        assert ct.linfnorm(loop)[0] == approx(options.get("level", named.value), rel=1e-6)
    mixed = cr.worst_case_gain(SYS, "d", 1, size=0.01)
    assert mixed.value == approx(cr.worst_case_gain(SYS[:, [2, 3, 0, 1]], 2, 1, size=0.01).value)


@pytest.mark.slow
def test_plot_proof_and_pickle_follow_the_selection():
    sys = design()
    for radius in (
        cr.stability_radius(sys, inputs="ud", outputs="yd"),
        cr.performance_radius(sys, "ud", "yd", level=3),
    ):
        restored = pickle.loads(pickle.dumps(radius))
        assert str(restored) == str(radius) and not restored.verify().refuted
        assert (
            restored.verify() or "performance" in restored.quantity
        )  # whose bound has no exact test
        curve = restored.plot().axes.flat[0].lines[0].get_ydata()
        assert np.nanmin(curve) == approx(radius.value, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cr.stability_radius(SYS, inputs="x"), r"no input named 'x'.*d\[1\], r, n"),
        (lambda: cr.stability_radius(SYS, outputs=3), "no output 3"),
        (lambda: cr.stability_radius(SYS, inputs=["d", 0]), "twice"),
        (lambda: cr.stability_radius(SYS, inputs=[]), "no input is selected"),
        (lambda: cr.stability_radius(SYS, inputs=[True, False]), "name or its index"),
        (lambda: cr.stability_radius(SYS, inputs=0, perturb="A"), "no channels"),
        (lambda: cr.stability_radius(A, inputs=0), "bare array"),
        (lambda: cr.performance_radius(SYS, "d", ["a", "e", "b"]), "performance channel"),
        (lambda: cr.performance_radius(SYS, "d", 0), "performance channel"),
        (lambda: cr.worst_case_gain(SYS, 1.5, 1), "integers, names"),
    ],
)
def test_a_bad_selection_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
