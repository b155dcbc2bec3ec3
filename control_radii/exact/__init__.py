"""Proofs in exact arithmetic: floats are rationals, so claims about them can be decided.

It shares no numerics with the engine, so it is also an oracle of the tests. The margins of
uncertain models build on `parametric`, so the tests have another oracle for those. It may import
`results`, and nothing else of the package.

The numbers are those of python-flint: `fmpz` is an integer, `fmpq` a rational, and `fmpz_poly`,
`fmpq_poly` and `fmpq_mat` are polynomials and matrices of them. A polynomial lists its
coefficients from the constant term up. Complex data are held in their *real form*, with each entry
a + jb as [[a, −b], [b, a]]. Every stability boundary is first mapped to the imaginary axis.
"""
