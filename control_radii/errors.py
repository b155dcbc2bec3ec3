"""The package's own exception."""

from __future__ import annotations

import math


class ConvergenceError(RuntimeError):
    """A method stopped without a result that passed its check.

    Attributes
    ----------
    lower, upper : float
        The best proven bracket on the quantity that was asked for.
    """

    def __init__(self, message: str, lower: float = 0.0, upper: float = math.inf) -> None:
        super().__init__(message)
        self.lower = lower
        self.upper = upper
