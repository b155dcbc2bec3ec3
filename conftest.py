"""Set-up for the tests, and for the examples in docstrings and the manual."""

import os

# Test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_radii as cr


@pytest.fixture(autouse=True)
def _clean_state(doctest_namespace):
    doctest_namespace.update(np=np, ct=ct, cr=cr)
    settings = {key: value for key, value in ct.config.defaults.items() if key.startswith("radii.")}
    yield
    ct.config.defaults.update(settings)
    plt.close("all")
