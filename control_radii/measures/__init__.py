"""Pointwise values of one response matrix, with their scalings and their witnesses.

`engine.measure.Measure` says what a measure must supply. Throughout, σk and λk are the k-th largest
singular value and eigenvalue, and ε is `EPS`. This package may import `engine` and what lies below
that.
"""
