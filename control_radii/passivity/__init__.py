"""The passivity test, passivity indices and storage matrices."""
