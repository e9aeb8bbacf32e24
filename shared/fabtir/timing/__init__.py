"""From the times that files and rows state to the intervals that they stand for. No I/O.

docs/instruments.md gives the rules, under "Time".
"""
