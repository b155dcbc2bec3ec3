"""Proofs in exact arithmetic: floats are rationals, so claims about them can be decided.

It shares no numerics with the engine, so it is also an oracle of the tests. The margins of
uncertain models build on `parametric`, so the tests have another oracle for those. It may import
`results`, and nothing else of the package.
"""
