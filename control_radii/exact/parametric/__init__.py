"""Models with real parameters q as exact polynomials in s and q, and proofs over a box of q.

`evaluation` takes a formula to a `Family`, in the arithmetic of `ratios`. `properties` turns
stability, a gain bound or passivity into `conditions` on single polynomials. `subdivision` proves
those from the coefficients of `bernstein`, in floats with a bound on their error, and can repeat
its proof in integers. `uncertain_margins` searches for the margin with these, and `verify`
checks one.
"""
