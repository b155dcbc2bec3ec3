"""Margins against several independent uncertainties, proven.

`methods` chooses between two proofs. For real parameters, `polynomial` and `polynomial_gain` search
with the conditions of `exact.parametric`, and `descent` climbs their `excess`. For the structured
singular value, `layout` describes Δ, `scalings` bounds μ at one frequency, `clearing` extends that
bound over frequencies, `witness` finds a Δ that fails, and `search` splits boxes until the two
meet. `worst` confirms a worst case on the formula. Imports `passivity` and below.
"""
