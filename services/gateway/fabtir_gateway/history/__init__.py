"""The site's past: which ducting, zone and rules held when.

A version stores the facts that it changed. `facts` lists those of a site, `timeline` holds one
thing's values over time, and `model` lays the versions over each other. None of it does I/O.
"""
