"""What share of a period a reprocessing job can change, and why not the rest."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.reprocessing import Reach
from fabtir.site import Site
from fabtir_gateway.storage.horizons import READING_IS_DROPPED
from fabtir_gateway.storage.withdrawals import READING_IS_WITHDRAWN
from fabtir_gateway.trace import compact

_AT_PLACE = """
    (point = :point OR CAST(:point AS text) IS NULL)
    AND (instrument = :instrument OR CAST(:instrument AS text) IS NULL)
"""
_NAMES_PLACE = "coalesce(:point, :instrument) IS NOT NULL"
# It takes a job's fields as its parameters. A job that names neither a point nor an instrument
# chooses the samples that its method has analysed.
FROM_CHOSEN = f"""
    FROM gateway.readings
    WHERE start_at >= :start_at AND start_at < :end_at AND purpose = 'sample' AND NOT superseded
        AND {_AT_PLACE} AND (method = :method OR {_NAMES_PLACE}) AND NOT {READING_IS_WITHDRAWN}
        AND NOT {READING_IS_DROPPED}
"""
SECONDS = "date_part('epoch', end_at - start_at)"
# Unnesting gives a row for each gas, so a sample is counted at its first.
_SAMPLES = text(f"""
    WITH expiry AS MATERIALIZED (
        SELECT instrument AS of_instrument, max(day) AS day FROM gateway.compact_days
        WHERE expired GROUP BY 1
    ), samples AS MATERIALIZED (
        SELECT method_version IS NOT DISTINCT FROM :version AS is_current,
            CASE WHEN archived THEN 'full'
                WHEN {compact.OF_READING} THEN 'compact'
                WHEN method_version IS NULL THEN 'vendor'
                WHEN stored_at < (
                    SELECT coalesce(min(first_at), 'infinity') FROM gateway.compact_days
                ) THEN 'earlier'
                WHEN CAST(stored_at AT TIME ZONE 'UTC' AS date)
                    <= (SELECT day FROM expiry WHERE of_instrument = instrument) THEN 'expired'
                ELSE 'missing' END AS kept,
            {SECONDS} AS seconds, flow_mol_per_s, gases, ppm
        {FROM_CHOSEN}
    )
    SELECT is_current, kept, gas,
        count(*) FILTER (WHERE coalesce(place, 1) = 1) AS samples,
        coalesce(sum(seconds) FILTER (WHERE coalesce(place, 1) = 1), 0) AS seconds,
        coalesce(sum(abs(gas_ppm) * flow_mol_per_s * seconds), 0) AS amount
    FROM samples LEFT JOIN unnest(gases, ppm) WITH ORDINALITY AS g(gas, gas_ppm, place) ON true
    GROUP BY 1, 2, 3
""")
# Condensed sums name no method, so they go by the instruments that have it now.
_CONDENSED = text(f"""
    SELECT point, instrument, gas, sum(seconds) AS seconds,
        coalesce(sum(abs(ppm) * flow_mol), 0) AS amount
    FROM gateway.condensed
    WHERE from_at >= :start_at AND from_at < :end_at AND {_AT_PLACE}
        AND (instrument = ANY(:with_method) OR {_NAMES_PLACE})
    GROUP BY 1, 2, 3
""")
_WITH_SCAN = ("full", "compact")
_WITHOUT_SCAN = {
    "vendor": "are the vendor's own results, with no scan",
    "earlier": "are from before the site kept compact scans",
    "expired": "have outlived their scans (archive.keep_compact_days or compact_max_gb)",
    "missing": "have no scan: it is on its way or was lost, or keep_compact_days was 0",
}


class Survey(NamedTuple):
    """A job's period before it starts. All but `reach` are as in `Job`."""

    reach: Reach
    readings: int
    readings_s: float
    scans: int
    covered_s: float


async def survey(connection: AsyncConnection, site: Site, job: Mapping[str, Any]) -> Survey:
    """Go through the samples that a job with these fields chooses."""
    counts = dict.fromkeys(("current", *_WITH_SCAN, *_WITHOUT_SCAN), 0)
    seconds = dict.fromkeys(counts, 0.0)
    amounts: dict[str, float] = defaultdict(float)
    changeable_amounts: dict[str, float] = defaultdict(float)
    scans = 0
    never_visited_s = 0.0  # on the version, with no scan: so covered from the start
    for row in await connection.execute(_SAMPLES, job):
        kind = "current" if row.is_current else row.kept
        counts[kind] += row.samples
        seconds[kind] += row.seconds
        amounts[row.gas] += row.amount
        if kind in _WITH_SCAN:
            changeable_amounts[row.gas] += row.amount
        if row.kept in _WITH_SCAN:
            scans += row.samples
        elif row.is_current:
            never_visited_s += row.seconds

    with_method = [one.id for one in site.instruments if one.method == job["method"]]
    condensed_s: dict[tuple[str, str], float] = defaultdict(float)
    for row in await connection.execute(_CONDENSED, {**job, "with_method": with_method}):
        feed = (row.point, row.instrument)
        condensed_s[feed] = max(condensed_s[feed], row.seconds)  # each gas repeats the time
        amounts[row.gas] += row.amount

    total_s = sum(seconds.values()) + sum(condensed_s.values())
    changeable_s = sum(seconds[kind] for kind in _WITH_SCAN)
    reach = Reach(
        **counts,
        time_share=changeable_s / total_s if total_s else None,
        condensed_share=sum(condensed_s.values()) / total_s if total_s else 0.0,
        mass_shares={
            gas: changeable_amounts[gas] / amounts[gas]
            for gas in sorted(gas for gas, amount in amounts.items() if amount)
        },
        notes=[],
    )
    reach = reach.model_copy(update={"notes": list(_in_words(reach, sum(counts.values())))})
    return Survey(reach, sum(counts.values()), total_s, scans, never_visited_s)


def _in_words(reach: Reach, samples: int) -> Iterator[str]:
    if reach.time_share is None:
        yield "The period has no such samples."
        return
    changeable = reach.full + reach.compact
    shares = f"{_percent(reach.time_share)} of the sampled time{_of_mass(reach.mass_shares)}"
    yield f"Within reach: {changeable} of {samples} samples, {shares}."
    if reach.compact:
        yield f"{reach.compact} of them are kept in compact form only, which adds 4 % to the noise."
    if reach.current:
        yield f"Out of reach: {reach.current} that have this version already."
    for kind, cause in _WITHOUT_SCAN.items():
        if count := getattr(reach, kind):
            yield f"Out of reach: {count} that {cause}."
    if reach.condensed_share:
        yield (
            f"Out of reach: {_percent(reach.condensed_share)} of the time, whose readings have "
            "been condensed (accounting.keep_readings_days)."
        )
    yield (
        "A job cannot change a flow, or a cell path that the site file or the scan's file stated: "
        "use `fabtir correct flow` or `fabtir correct scale`."
    )


def _of_mass(shares: Mapping[str, float]) -> str:
    if not shares:
        return ""
    least, *_ = by_share = sorted(shares, key=shares.__getitem__)
    most = by_share[-1]
    low = _percent(shares[least])
    high = _percent(shares[most])
    if low == high:
        return f" and {low} of the measured mass"
    return f" and from {low} ({least}) to {high} ({most}) of each gas's measured mass"


def _percent(share: float) -> str:
    """Only the whole reads as 100 %."""
    return f"{100 * (share if share >= 1 else min(share, 0.999)):.1f} %"
