"""Radii: each module states its problem and calls the level-set engine."""
