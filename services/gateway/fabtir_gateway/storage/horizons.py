"""A point's horizon is the time up to which retention has condensed its readings.

On TimescaleDB those rows stay until their whole chunk can go. A query that would count one beside
its condensed sums, or show it, passes over what is `DROPPED`.
"""

_DROPPED = """coalesce(
    {r}.purpose IN ('sample', 'purge')
    AND {r}.end_at <= (SELECT condensed_until FROM gateway.horizons h WHERE h.point = {r}.point),
    false
)"""
DROPPED = _DROPPED.format(r="r")
READING_IS_DROPPED = _DROPPED.format(r="readings")  # for the table under its own name
