"""Starting values for any model, with no guess: sizes from the data, then races or a dictionary."""
