"""From rollups to totals. A *series* is one gas at one point: a `GasSeries`.

`sums` reads the rollups, `gaps` estimates what they lack, and `settled` remembers both for past
months. `evidence` fills outages from upstream, and `balance` compares stacks with upstream.

`ledger` holds one snapshot. `boundary` says when each series counts, `claims` whose its gas is, and
`selection` which of that a query asks for. `parts` makes a `tally` of it by the rules of each time,
`figures` turns its moles into kilograms, and `totals` makes the answer.
"""
