"""Arithmetic that knows nothing of differential equations."""
