"""How far to trust a fit. Tests run on whole batches, and what they find is typed: see `findings`."""
