"""Proven margins against several independent uncertainties.

Each element of an uncertain model, a Parameter or a Dynamics, has a stated range. The *box* of the
margin m has all ranges scaled by m about their nominal values, and a *member* is the model at one
point of a box. The margin of a property is the least m whose box has a member without it. Its
bracket has a proof at the lower end, and a *witness*, a member that fails, at the upper end.

There are two proofs, between which `methods` chooses.

With real parameters only, `polynomial` and `polynomial_gain` prove the polynomial conditions of
`exact.parametric` on boxes. `descent` finds their witnesses, by maximizing the functions of
`excess`.

The other is μ analysis. `loop` forms the M-Δ loop, and `layout` describes the structure of Δ.
`scalings` finds D and G scalings at one frequency, and `clearing` proves them on intervals of
frequency. `witness`, `power_iteration` and `starts` find a Δ that makes the loop singular. `search`
is the branch and bound over all of these, and `mu` applies it to one matrix.

`questions`, `passivity` and `disks` state the problems, `worst` confirms a worst case on the user's
formula and builds the result, and `curves` serves the plots.

A frequency ω is the coordinate along a `Boundary`: it is in rad/s on the imaginary axis, and
`Boundary.frequency` converts it elsewhere. Imports `passivity` and below.
"""
