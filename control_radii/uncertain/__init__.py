"""Uncertain models: the user's formula, and its linear fractional transformation (LFT).

`expression` keeps the formula. `realization` turns it into an LFT, in exact arithmetic, by the
rules of `formula`, `form` and `lft`. Imports `engine`, `exact` and below. The questions about these
models are answered in `uncertain_margins`.
"""
