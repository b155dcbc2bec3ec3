"""Is it passive, and by how much: the verdict, its bands, indices and storage functions.

Start with `check`, the public functions, and `verdict`, the test itself. Throughout the package:

- The *violation* is −λmin (G + G*)/2 for positive realness, and ‖G‖ − 1 for bounded realness. The
  *margin* is minus the violation.
- `omega` is a frequency along the boundary: s = jω, or z = (1 + jω)/(1 − jω) in discrete time,
  where it is prewarped. A `span` is a range of ω. A `frequency` and the user's `band` are in rad/s.
- The *rest* is what is left of a model once its poles on the boundary are split off.
- In comments, p is a pole, err(p) its error bound, and ε the machine epsilon.

It may import `sparse` and what lies below that.
"""
