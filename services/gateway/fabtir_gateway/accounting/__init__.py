"""From rollups to totals.

`sums` reads the rollups, `gaps` estimates what they lack, and `boundary` picks the points that
count. `evidence` fills outages from upstream, and `balance` compares stacks with upstream.
`ledger` applies a query's rules to those, `figures` turns its moles into kilograms, and
`totals` makes the answer. A *series* is one gas at one point: a `GasSeries`.
"""
