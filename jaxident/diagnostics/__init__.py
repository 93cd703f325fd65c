"""How far to trust a fit. The tests run on whole batches, and give typed `findings`."""
