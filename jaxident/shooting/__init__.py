"""Maximum likelihood by simulation, for any model.

`problem` states the loss, `step` minimises its quadratic model, and `gauss_newton` iterates.
They run on NumPy for one fit or a race of starts, and trace for a batch. `solve` is the host's
choice of segments and of the solver's accuracy.
"""
