"""Trajectories: by diffrax for ground truth, and by the lane solver for everything fitted."""
