"""The acquirer service.

`fabtir_acquirer.driver` is public, for the authors of drivers. So are `station.Station` and
`simulator.Fab`, as far as the manual shows them. The rest is internal.
"""
