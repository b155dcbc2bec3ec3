"""The response with its error bound, and the searches that every answer comes from.

`search.maximize` is the place to start. The function to maximize is left to `measures`. This
package may import `results`, `models`, `linalg` and `progress`.

Notation. A boundary is the curve λ(ω) = (a·jω + b)/(c·jω + d), and "frequency" means its parameter
ω, which may be ±inf. On the imaginary axis that is in rad/s; on the unit circle it is tan(θ/2). A
stack is an array of matrices along its first axis, ε is `EPS`, and G is p × m with n states.
"""
