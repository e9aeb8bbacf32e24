"""Writes what a release stores, with the values that every later commit must find in it.

`writer.py` lists the parts of a set. The tests that open them are `../test_stored_*.py`.
"""
