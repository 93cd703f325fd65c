"""Each file format, to tables as the file has them."""
