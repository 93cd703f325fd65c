"""From a table to records: which columns are the signals and the time, and which rows."""
