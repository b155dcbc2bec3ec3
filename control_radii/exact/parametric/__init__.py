"""Models with real parameters q as exact polynomials in s and q, and proofs over a box of q.

`evaluation` takes a formula to a `Family`, in the arithmetic of `ratios`. `properties` turns
stability, a gain bound or passivity into `conditions` on single polynomials; `networks` does so for
the parts of a passive network. `subdivision` proves a condition by applying the tests of `hulls` to
the coefficients of `bernstein`, in floats with a bound on their error, and can repeat its proof in
integers. `boxes` runs the alternative proofs of one condition side by side. `uncertain_margins`
searches for the margin with these, and `verify` checks one.

A member is the model, or the polynomial, at one value of q. Work is an operation count, weighted so
that a unit takes about a microsecond. It is counted and not timed, so that results do not depend on
the machine. The weights and limits on work are empirical: they decide which proofs are tried and
for how long, and never whether a proof is valid.
"""
