"""Direct checks of a returned perturbation."""

import numpy as np
from builders import changed
from oracles import at_points, depth, least_margin, margins, norm2, peak_gain, poles
from pytest import approx


def check_bracket(radius, norm=2, field="complex"):
    assert 0 <= radius.lower <= radius.value == radius.upper == float(radius)
    assert np.linalg.norm(radius.perturbation, norm) == approx(radius.value, rel=1e-10)
    assert field == "complex" or not np.iscomplexobj(radius.perturbation)


def at_critical_point(sys, radius):
    return np.asarray(sys.D) if np.isinf(radius.point) else at_points(sys, radius.point)[0]


def check_feedback(sys, radius, field="complex", tol=1e-8):
    """Δ has the stated norm, and makes I − ΔG singular at the stated point."""
    check_bracket(radius, field=field)
    loop = radius.perturbation @ at_critical_point(sys, radius)
    assert np.linalg.svd(np.eye(len(loop)) - loop, compute_uv=False)[-1] <= tol * max(
        1, norm2(loop)
    )


def check_passivity_witness(sys, radius, kind, field="complex", norm=2, tol=1e-7):
    """The changed model is on the boundary of the passive set, and a little less is inside."""
    check_bracket(radius, norm, field)
    edge = changed(sys, radius.perturbation)
    scale = 1.0 if kind == "bounded_real" else peak_gain(sys, 100)
    has_pole_there = np.abs(poles(edge) - radius.point).min() <= 1e-6 * norm2(sys.A)
    if not has_pole_there:
        G = at_critical_point(edge, radius)
        assert abs(margins(G[None], kind)[0]) <= tol * max(scale, norm2(G))
    inside = changed(sys, 0.999 * radius.perturbation)
    assert depth(inside) > 0
    assert least_margin(inside, kind, 200) > 0
