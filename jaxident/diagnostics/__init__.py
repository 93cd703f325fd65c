"""How far to trust an optimum: what the data determine, residual checks, and profiles."""
