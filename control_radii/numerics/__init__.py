"""Arrays in, arrays out: responses, pencils, pointwise values and the level-set search.

The three functions exported here are public; the modules are not.
"""

from .offdiagonal import additive_singularity, multiplicative_singularity
from .real_mu import mu_real

__all__ = ["additive_singularity", "mu_real", "multiplicative_singularity"]
