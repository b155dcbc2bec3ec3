"""Passivation with A and B fixed, where the problem is convex.

`driver` tests and reports what a `statement` finds. `form`, `metric`, `coordinates`,
`reciprocity`, `dependent_ports` and `equations` describe the admissible changes, and `target` adds
the term in s of an improper model. `search` runs `cutting_planes`, and `lagrangian` with
`penalized` if those get costly. Both work on a `problem`. `interior` makes any iterate passive, and
`global_bound` covers the changes that were not searched.

Terms used throughout:

    change      the matrix [ΔC, ΔD], in the compact model of `form`; z is its coordinate vector
    admissible  giving the requested margin at every frequency
    slack       how much more than the requested margin a matrix has
    cut         a linear inequality in z that every admissible change satisfies
    inset       a distance by which a constraint is tightened, so that iterates become admissible
    noise       the absolute accuracy to which violations are searched, from `noise_floor`
    omega       frequencies on the model's `Boundary`: rad/s, or tan(ω·dt/2) in discrete time
    ⟨X, Y⟩      tr X*Y

Constants that are called empirical trade time against the width of the bracket. They do not decide
whether the result is passive, which is tested, or whether the lower bound holds, since any
non-negative combination of cuts gives one.
"""
