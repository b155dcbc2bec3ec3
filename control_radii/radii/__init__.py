"""The radii. Each states its problem, chooses the dense or sparse path, and words the result.

It may import `uncertain_margins`, to which it hands the models of `uncertain`, and what lies
below that.
"""
