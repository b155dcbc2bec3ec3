"""Response objects and figures; the only user of matplotlib.

It may import every layer but `exact` and the entry points. A `*_figure` module draws, and defines
the data that it draws. The module of the public functions imports it, and derives from that class
the response that has a `plot` method.
"""
