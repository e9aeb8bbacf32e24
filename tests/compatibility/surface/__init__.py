"""Snapshots of what a release offers, with one module for each kind of surface.

Each module's `collect` describes the installed code as flat facts. `facts` keeps them in files, and
`rules` says which differences from a release's facts would break its users.
"""
