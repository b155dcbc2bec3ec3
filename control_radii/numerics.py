"""The pointwise problems that are public: arrays in, arrays out."""

from .measures.offdiagonal import additive_singularity, multiplicative_singularity
from .measures.real_mu import mu_real
from .uncertain_margins.mu import mu

__all__ = ["additive_singularity", "mu", "mu_real", "multiplicative_singularity"]
