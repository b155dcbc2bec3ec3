"""Nearest passive and nearest stable models."""
