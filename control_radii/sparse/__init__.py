"""All that large sparse models need: solves, subspaces and the low-rank flow.

Each question is put to a small model, by a dense method that the caller hands in, and the answer is
confirmed on the large one. `subspace` builds one small model for all frequencies. If that does not
converge, `windows` and `piecewise` build one for each range of frequencies.

These are searches, so what they find is attained, but they may miss something. Bounds over all
frequencies come only from `dissipation`, and from models that fall into small blocks. The limits on
effort in this package therefore trade time against the chance of a miss, not against soundness.

`omega` is a frequency along a `Boundary`, prewarped if that is a circle, and a `frequency` is in
rad/s. ε is the machine epsilon.

It may import `measures` and what lies below that.
"""
