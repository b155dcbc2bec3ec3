"""Response objects and figures; the only user of matplotlib."""
