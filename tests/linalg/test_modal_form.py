"""Each way of storing the residues gives the same response."""

import numpy as np
import pytest
from multiprecision import random, relative_error, response
from pytest import approx

from control_radii.linalg import modal_form
from control_radii.linalg.realization import Realization


@pytest.mark.parametrize("most_entries, terms", [(2**22, 2), (20, 2), (0, 6)])
def test_repeated_and_lightly_damped_poles(monkeypatch, most_entries, terms):
    monkeypatch.setattr(modal_form, "_MOST_ENTRIES", most_entries)
    poles = np.tile([-1e-9 + 1j, -1e6], 3)
    B, C = random((6, 3), is_complex=True), random((2, 6), 1, is_complex=True)
    form = modal_form.ModalForm(poles, C, B)
    assert len(form.poles) == terms
    residues = form.terms(np.arange(terms))
    assert form.sizes == approx(np.linalg.norm(residues, axis=1))
    for point in (1j, 1e7j):
        G = response(Realization(np.diag(poles), B, C, np.zeros((2, 3))), point)
        weights = 1 / (point - form.poles)
        assert relative_error(form.combined(weights[None])[0], G) < 1e-14
        assert relative_error(weights @ residues, G.ravel()) < 1e-14
