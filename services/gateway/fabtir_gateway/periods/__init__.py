"""Closed periods: their figures as filed, and what has moved them since.

`statement` works out a period's figures, with the `evidence` that they rest on, and `closing` files
both. `comparison` holds the present ones against them, `causes` explains the difference from
the `moves` of gas, and `stamps` says when a comparison is out of date. `notes` puts it in words.
"""
