"""A period's readings, scans and methods in one file, from which an auditor recomputes the results offline."""
