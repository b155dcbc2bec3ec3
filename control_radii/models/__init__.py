"""Take in, validate, scale and hand back models."""
