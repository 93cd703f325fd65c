"""What outlasts a run: its folder, its datasets, and the cache of true trajectories."""
