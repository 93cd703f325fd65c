"""Maximum likelihood for many records at once: trials of one experiment, or independent records."""
