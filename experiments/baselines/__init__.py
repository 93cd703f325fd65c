"""The NumPy and SciPy programs that a user would otherwise write."""
