"""jaxident beside PySINDy, SciPy, CasADi, jax-sysid and pyPESTO, on the same data."""
