"""A period's readings, scans and methods in one file.

From it, an auditor recomputes the results offline.
"""
