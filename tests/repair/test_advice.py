"""Each error of a repair that gives advice: the advice is followed, and it works."""

import control as ct
import numpy as np
import pytest
from builders import s
from control.exception import ControlNotImplemented

import control_radii as cr

ERRORS = ValueError, ControlNotImplemented, cr.ConvergenceError
ACTIVE = ct.ss(0.01 + 1 / (s + 1) ** 2)
SAMPLED = ACTIVE.sample(0.5)
NEGATIVE_D, UNSTABLE = ACTIVE - 0.1, ct.ss(1 + 1 / (s - 0.1))
WITH_INTEGRATOR = ACTIVE + ct.ss(1 / s)
IMPROPER = 1 / (s + 1) - 0.1 * s
RESONANT = 1 / (s * s + 0.5 * s + 1)
BOUNDED, ALL = {"kind": "bounded_real"}, {"perturb": "ABCD"}
# One entry, which the input does not reach.
USELESS = np.zeros((3, 3), dtype=bool)
USELESS[2, 1] = True
HIDDEN = ct.ss(-np.eye(2), [[1], [0]], [[-1, 0]], 0.1)
# The first state is the input, and the second the sum of it and its derivative.
TIED = cr.DescriptorSystem(np.eye(2), [[-1], [-1]], [[0, -1]], 3, np.eye(2, k=-1))

CASES = [
    (
        ACTIVE,
        {"hamiltonian_margin": 0.1, "min_radius": 1e-3},
        "not both",
        [{"hamiltonian_margin": 0.1}],
    ),
    (ACTIVE, {**ALL, "metric": "h2"}, "use metric='fro'", [{**ALL, "metric": "fro"}]),
    (
        ACTIVE,
        {**ALL, "band": (0, 1)},
        "perturb='CD' and metric='h2'",
        [{"perturb": "CD", "metric": "h2", "band": (0, 1)}],
    ),
    (
        ACTIVE,
        {"method": "convex", "min_radius": 1e-3},
        "need method='flow'",
        [{"method": "flow", "min_radius": 1e-3}],
    ),
    (ACTIVE, {**ALL, "method": "convex"}, "use method='flow'", [{**ALL, "method": "flow"}]),
    (
        ACTIVE,
        {**ALL, "keep_dc": True},
        "need method='convex' with perturb='CD'",
        [{"method": "convex", "perturb": "CD", "keep_dc": True}],
    ),
    (SAMPLED, {"method": "shift"}, "use method='flow'", [{"method": "flow"}]),
    (ACTIVE, {"method": "shift", "perturb": "C"}, "leave perturb out", [{"method": "shift"}]),
    (NEGATIVE_D, {"method": "flow"}, "with metric='fro'", [{"method": "flow", "metric": "fro"}]),
    (NEGATIVE_D, {"perturb": "C"}, "perturb='CD'", [{"perturb": "CD"}]),
    (NEGATIVE_D, {"perturb": "AC"}, "perturb='ABCD'", [ALL]),
    (
        SAMPLED,
        {"hamiltonian_margin": 0.1},
        "use margin or min_radius",
        [{"margin": 0.1}, {"min_radius": 1e-3}],
    ),
    (UNSTABLE, {"keep_dc": True}, "perturb='ABCD' and without keep_dc", [ALL]),
    (UNSTABLE, {"perturb": "BC"}, "add 'A' to perturb", [{"perturb": "ABC"}]),
    (WITH_INTEGRATOR, {"keep_dc": True}, "leave keep_dc out", [{}]),
    (
        WITH_INTEGRATOR,
        {"metric": "fro"},
        "use metric='h2' or perturb='ABCD'",
        [{"metric": "h2"}, {**ALL, "metric": "fro"}],
    ),
    (ct.ss(1 / s), BOUNDED, "perturb='ABCD'", [{**BOUNDED, **ALL}]),
    (2 / (s + 1), {**BOUNDED, "keep_dc": True}, "DC gain itself.*keep_dc=False", [BOUNDED]),
    (RESONANT, {**BOUNDED, "keep_dc": True}, "no change.*keep_dc=False", [BOUNDED]),
    (HIDDEN, {"perturb": USELESS}, "no change.*perturb='CD'", [{"perturb": "CD"}]),
    (HIDDEN, {"perturb": np.diag([False, True, False])}, "perturb='ABCD'", [ALL]),
    (
        ACTIVE,
        {"perturb": "C", "min_radius": 0.05},
        "ask for less.*perturb='ABCD'",
        [{"perturb": "C", "min_radius": 1e-3}, {**ALL, "min_radius": 0.05}],
    ),
    (IMPROPER, ALL, "leave out perturb", [{}]),
    (IMPROPER, {"method": "flow"}, "leave out perturb, metric, method", [{}]),
    (TIED, {"perturb": "C"}, "use perturb='CD'", [{"perturb": "CD"}]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("sys", "options", "advice", "remedies"), CASES)
def test_other_options(sys, options, advice, remedies):
    with pytest.raises(ERRORS, match=advice):
        cr.passivate(sys, tol=1e-2, **options)
    for remedy in remedies:
        repaired = cr.passivate(sys, tol=1e-2, **remedy)
        assert cr.is_passive(repaired, kind=remedy.get("kind", "positive_real"))


@pytest.mark.slow
@pytest.mark.parametrize("sys", [UNSTABLE, ct.ss(1 / (s * s - s + 1)), ct.ss(1.1, 1, 1, 0, 1)])
@pytest.mark.parametrize("options", [{}, BOUNDED, {"perturb": "BCD"}])
def test_stabilizing_first(sys, options):
    with pytest.raises(ValueError, match="nearest_stable and a margin"):
        cr.passivate(sys, **options)
    repaired = cr.passivate(cr.nearest_stable(sys, margin=0.05).system, tol=1e-2, **options)
    assert cr.is_passive(repaired, kind=options.get("kind", "positive_real"))


@pytest.mark.slow
@pytest.mark.parametrize(("pole", "options"), [(0.1, {}), (-1, {"metric": "fro"})])
def test_eliminating_algebraic_equations(pole, options):
    sys = cr.DescriptorSystem(np.diag([pole, -1]), [[1], [1]], [[-2, 1]], 0, np.diag([1, 0]))
    with pytest.raises(ERRORS, match="to_statespace"):
        cr.passivate(sys, **options)
    assert cr.is_passive(cr.passivate(sys.to_statespace(), **(options or ALL)))


def test_stabilizing_the_proper_part():
    with pytest.raises(ValueError, match="Stabilize its proper part"):
        cr.passivate(ct.tf(UNSTABLE) - s)
    proper = cr.nearest_stable(UNSTABLE, method="reflect").system
    assert cr.is_passive(cr.passivate(ct.tf(proper) - s))


def test_advice_of_nearest_stable():
    with pytest.raises(ControlNotImplemented, match="needs method='reflect'"):
        cr.nearest_stable(UNSTABLE, keep_dc=True)
    repaired = cr.nearest_stable(UNSTABLE, keep_dc=True, method="reflect").system
    assert repaired.dcgain() == pytest.approx(UNSTABLE.dcgain())
    options = {"method": "reflect", "margin": 0.1}
    with pytest.raises(ValueError, match="use keep_dc=False"):
        cr.nearest_stable(WITH_INTEGRATOR, keep_dc=True, **options)
    assert cr.nearest_stable(WITH_INTEGRATOR, **options).system.poles().real.max() <= -0.1
