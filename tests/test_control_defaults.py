"""python-control's defaults are for the user's own systems, and must not reach ours."""

import pickle
import re

import control as ct
import numpy as np
import pytest
import scipy.signal
from released import describe

import control_radii as cr

# The second state does nothing, so `remove_useless_states` would drop it.
IDLE = (np.diag([-1.0, 0.0]), [[1], [0]], [[1, 0]], 1)
# In the minimal realization, rows and columns of an integrator or a delay look idle too.
INTEGRATORS = ct.tf([[[1], [1]]], [[[1, 0], [1, 0, 0]]], 0, name="integrators")
DELAYS = ct.tf([[[1], [1]]], [[[1, 0], [1, 0, 0]]], 0.1, name="delays")
BUILT = {
    "qiu": cr.examples.qiu,
    "hu_qiu": cr.examples.hu_qiu,
    "fazzi": cr.examples.fazzi,
    "grivet_talocia": cr.examples.grivet_talocia,
    "rlc_ladder": cr.examples.rlc_ladder,
    "reduced_ladder": cr.examples.reduced_ladder,
    "mass_spring_chain": cr.examples.mass_spring_chain,
    "ph": lambda: cr.ph(np.zeros((2, 2)), np.diag([1, 0]), [1, 0]),
    "to_ph": lambda: cr.to_ph((-1, 1, 1, 1)),
    "simplest": lambda: cr.DescriptorSystem(*IDLE).simplest(),
    "to_statespace": lambda: cr.DescriptorSystem(*IDLE, 2 * np.eye(2)).to_statespace(),
    "tuple": lambda: cr.nearest_stable(IDLE),
    "unpickled": lambda: pickle.loads(pickle.dumps(cr.nearest_stable(IDLE))),
    "scipy": lambda: cr.stability_radius(scipy.signal.lti([1], [1, 3])),
    "integrators": lambda: cr.nearest_stable(INTEGRATORS),
    "delays": lambda: cr.stability_radius(DELAYS),
}


def built(name):
    """The object's public data, without the running numbers of systems that have no name."""
    return re.sub(r"sys\[\d+\]", "sys", str(describe.contents(BUILT[name]())))


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT)
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("control.default_dt", True),
        ("control.default_dt", None),
        ("statesp.remove_useless_states", True),
    ],
)
def test_defaults_change_nothing(monkeypatch, name, key, value):
    expected = built(name)
    monkeypatch.setitem(ct.config.defaults, key, value)
    assert built(name) == expected


def test_example_of_qiu_keeps_its_radius(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", True)
    assert cr.stability_radius(cr.examples.qiu()).value == pytest.approx(0.3914, abs=5e-5)
