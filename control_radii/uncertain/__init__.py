"""Uncertain models: the user's formula, and its linear fractional transformation (LFT).

`expression` keeps the formula. `realization` turns it into an LFT, in exact arithmetic, by the
rules of `formula`, `form` and `lft`. Imports `engine`, `exact` and below. The questions about these
models are answered in `uncertain_margins`.

An element is a `Parameter` or a `Dynamics`, and δ is its normalized deviation from the nominal
value. A copy is one occurrence of an element on the diagonal of Δ. A system is certain if it has no
elements, and static if s does not appear in it.
"""
