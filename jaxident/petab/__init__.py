"""PEtab problems, translated into our notation, records and options. Needs the extra `petab`."""
