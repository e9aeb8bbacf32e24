"""The SQL that turns readings into sums. Ingest, rebuilding, retention and queries all share it.

A *piece* is one gas of one reading within one minute. *Terms* are sums over pieces, in moles and seconds.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from fabtir_gateway.storage.marks import Mark


class PointRange(NamedTuple):
    point: str
    start: datetime
    end: datetime
    key: datetime  # what the span's sums are filed under


def span_parameters(spans: Sequence[PointRange]) -> dict[str, Any]:
    points, starts, ends, keys = map(list, zip(*spans, strict=True))
    # The overall bounds let TimescaleDB skip chunks when it plans.
    return {
        "points": points,
        "starts": starts,
        "ends": ends,
        "keys": keys,
        "start": min(starts),
        "end": max(ends),
    }


START, END = "CAST(:start AS timestamptz)", "CAST(:end AS timestamptz)"
SPANS = """spans AS (
    SELECT * FROM unnest(
        CAST(:points AS text[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[]),
        CAST(:keys AS timestamptz[])
    ) AS s(point, start_at, end_at, key)
)"""
SAMPLES_IN_SPAN = f"""
    r.point = s.point AND r.purpose = 'sample' AND NOT r.superseded AND r.start_at < s.end_at AND r.end_at > s.start_at
    AND r.start_at >= s.start_at - (SELECT max(longest) FROM gateway.feeds f WHERE f.point = s.point)
    AND r.start_at >= {START} - interval '1 day' AND r.start_at < {END}
"""
_VERDICT = f"""(
    SELECT coalesce(bit_or(CASE v.state WHEN 'invalid' THEN {Mark.INVALID:d} ELSE {Mark.SUSPECT:d} END), 0)
    FROM gateway.validity v
    WHERE v.instrument = r.instrument AND coalesce(v.end_at, 'infinity') > r.start_at AND v.start_at < r.end_at
)"""

# Where readings overlap, each instant belongs to the one that began first, whatever order they came in.
# A split reading's variance is shared out by time, so that the parts add up to the whole.
# A saturated gas has a huge detection limit, yet is anything but a non-detect.
RAW_PIECES = f"""
    SELECT s.key, s.point, r.instrument, g.gas, t.from_at, t.to_at, r.start_at, r.end_at, t.seconds,
        r.flow_mol_per_s * t.seconds AS flow_mol, r.flow_relative_uncertainty,
        g.ppm, g.ppm AS mean_ppm, g.ppm AS ppm_min, g.ppm AS ppm_max,
        own.ppm2 * t.seconds * t.whole_s AS noise_ppm2_s2,
        own.ppm2 * 1e-12 * r.flow_mol_per_s * r.flow_mol_per_s * t.seconds * t.whole_s AS noise_mol2,
        g.ppm * g.ppm * 1e-12 * r.flow_mol_per_s * r.flow_mol_per_s * t.seconds AS rate2,
        g.background_ppm, g.limit_ppm,
        sign(g.ppm) * g.reference_ppm AS reference_ppm, sign(g.ppm) * g.path_ppm AS path_ppm,
        g.marks, coalesce(g.ppm >= g.limit_ppm, true) OR g.marks & {Mark.SATURATED:d} > 0 AS detected,
        r.abatement_up, t.verdict
    FROM spans s
    LEFT JOIN gateway.horizons h USING (point)
    CROSS JOIN LATERAL (
        SELECT r.*, least(s.end_at, r.end_at) AS own_end, greatest(
            s.start_at, h.condensed_until, r.start_at, max(r.end_at) OVER (
                ORDER BY r.start_at, r.end_at, r.instrument, r.scan_id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
            )
        ) AS own_start
        FROM gateway.readings r WHERE {SAMPLES_IN_SPAN}
    ) r
    CROSS JOIN LATERAL (
        SELECT from_at, to_at, date_part('epoch', to_at - from_at) AS seconds,
            date_part('epoch', r.end_at - r.start_at) AS whole_s, {_VERDICT} AS verdict
        FROM (
            SELECT greatest(minute, r.own_start) AS from_at, least(minute + interval '1 min', r.own_end) AS to_at
            FROM generate_series(date_bin('1 min', r.own_start, 'epoch'), r.own_end, '1 min') AS minute
        ) cut WHERE from_at < to_at OFFSET 0
    ) t
    CROSS JOIN LATERAL unnest(
        r.gases, r.ppm, r.sigma_ppm, r.background_ppm, r.limit_ppm, r.reference_ppm, r.path_ppm, r.marks
    ) AS g(gas, ppm, sigma, background_ppm, limit_ppm, reference_ppm, path_ppm, marks)
    CROSS JOIN LATERAL (
        SELECT greatest(g.sigma * g.sigma - coalesce(g.background_ppm * g.background_ppm, 0), 0) AS ppm2
    ) own
"""

# What retention left of dropped readings, spread evenly over the part of the minute that they covered.
_CONDENSED_PIECES = f"""
    SELECT s.key, s.point, r.instrument, r.gas, greatest(r.from_at, s.start_at), least(r.to_at, s.end_at),
        r.start_at, r.end_at, share * r.seconds, share * r.flow_mol, r.flow_relative_uncertainty,
        r.ppm, r.mean_ppm, r.ppm_min, r.ppm_max, share * r.noise_ppm2_s2, share * r.noise_mol2, share * r.rate2,
        r.background_ppm, r.limit_ppm, r.reference_ppm, r.path_ppm, r.marks, r.detected, r.abatement_up, {_VERDICT}
    FROM spans s CROSS JOIN LATERAL (
        SELECT r.*, date_part('epoch', least(r.to_at, s.end_at) - greatest(r.from_at, s.start_at))
            / date_part('epoch', r.to_at - r.from_at) AS share
        FROM gateway.condensed r
        WHERE r.point = s.point AND r.from_at > s.start_at - interval '1 min' AND r.from_at < s.end_at
            AND r.to_at > s.start_at AND r.from_at > {START} - interval '1 min' AND r.from_at < {END}
        OFFSET 0
    ) r
"""

_MIDDLE = "p.start_at + (p.end_at - p.start_at) / 2"
CALIBRATION_OF_PIECE = f"""
    LEFT JOIN gateway.calibrations c ON c.instrument = p.instrument AND c.gas = p.gas
        AND p.marks & {Mark.REPROCESSED:d} = 0
        AND c.start_at <= {_MIDDLE} AND c.until_at > {_MIDDLE} AND c.until_at > {START} - interval '1 day'
"""
PIECES = f"""pieces AS (
    SELECT p.*, (p.marks | p.verdict) & {Mark.INVALID:d} = 0 AS valid,
        (p.marks | p.verdict) & {Mark.INVALID:d} = 0 AND p.flow_mol IS NOT NULL AS counted,
        p.marks | p.verdict | CASE WHEN c.id IS NULL THEN 0 ELSE {Mark.CALIBRATED:d} END AS all_marks,
        coalesce(c.scale + c.scale_per_s * date_part('epoch', {_MIDDLE} - c.start_at), 1) AS scale,
        coalesce(c.offset_ppm + c.offset_ppm_per_s * date_part('epoch', {_MIDDLE} - c.start_at), 0) AS offset_ppm,
        p.flow_mol * 1e-6 AS mol_per_ppm
    FROM ({RAW_PIECES} UNION ALL {_CONDENSED_PIECES}) p {CALIBRATION_OF_PIECE} OFFSET 0
)"""

_MOL = "(scale * ppm + offset_ppm) * mol_per_ppm"
# Term -> what each piece adds to it, and which pieces do.
_SUMS = {
    "measured_s": ("seconds", "counted"),
    "suspect_s": ("seconds", f"counted AND all_marks & {Mark.SUSPECT:d} > 0"),
    "invalid_s": ("seconds", "NOT valid"),
    "detected_s": ("seconds", "counted AND detected"),
    "up_s": ("seconds", "abatement_up"),
    "down_s": ("seconds", "NOT abatement_up"),
    "flow_mol": ("flow_mol", "counted"),
    "detected_mol": (_MOL, "counted AND detected"),
    "undetected_mol": (_MOL, "counted AND NOT detected"),
    "limit_mol": ("scale * limit_ppm * mol_per_ppm", "counted AND NOT detected"),
    "noise_mol2": ("scale * scale * noise_mol2", "counted"),
    "background_mol": ("scale * background_ppm * mol_per_ppm", "counted"),
    "reference_mol": ("scale * reference_ppm * mol_per_ppm", "counted"),
    "path_mol": ("scale * path_ppm * mol_per_ppm", "counted"),
    "flow_error_mol": (f"flow_relative_uncertainty * {_MOL}", "counted"),
    "rate2": ("scale * scale * rate2", "counted"),  # ∫ (mol/s)² dt, for the scatter of the rate
    "seen_s": ("seconds", "valid"),  # with or without a flow
    "ppm_s": ("(scale * mean_ppm + offset_ppm) * seconds", "valid"),
    "noise_ppm2_s2": ("scale * scale * noise_ppm2_s2", "valid"),
    "background_ppm_s": ("scale * background_ppm * seconds", "valid"),
}
# Term -> its aggregate over pieces.
OF_PIECES = {
    name: f"coalesce(sum({value}) FILTER (WHERE {when}), 0)"
    for name, (value, when) in _SUMS.items()
} | {
    "first_at": "min(from_at)",
    "last_at": "max(to_at)",
    "ppm_min": "min(scale * ppm_min + offset_ppm) FILTER (WHERE valid)",
    "ppm_max": "max(scale * ppm_max + offset_ppm) FILTER (WHERE valid)",
    "marks": "coalesce(bit_or(all_marks) FILTER (WHERE valid), 0)",
}
_COMBINE = dict.fromkeys(_SUMS, "sum") | {
    "first_at": "min",
    "last_at": "max",
    "ppm_min": "min",
    "ppm_max": "max",
    "marks": "bit_or",
}
# Term -> its aggregate over rollup rows.
OF_ROLLUPS = {name: f"{function}({name})" for name, function in _COMBINE.items()}
_PAIRWISE = {
    "sum": "{} + {}",
    "min": "least({}, {})",
    "max": "greatest({}, {})",
    "bit_or": "{} | {}",
}
ADD_TO_OLD = ", ".join(
    f"{name} = {_PAIRWISE[function].format(f'old.{name}', f'excluded.{name}')}"
    for name, function in _COMBINE.items()
)

AMOUNTS = ("detected_mol", "undetected_mol", "limit_mol")
FILLS = ("filled_s", "filled_s2", *(f"filled_{amount}" for amount in AMOUNTS))
ROUNDING_S = 5e-7  # times are whole microseconds, so anything less is no gap


def fills_of(table: str) -> dict[str, str]:
    """Aggregates of what the rows of `hours` or `days` estimate for the gaps within them, each at its mean rate."""
    inner = {name: name if table == "days" else "0" for name in FILLS}
    gap_s = f"date_part('epoch', last_at - first_at) - measured_s - {inner['filled_s']}"
    own_s = f"(CASE WHEN measured_s > 0 AND {gap_s} > {ROUNDING_S} THEN {gap_s} ELSE 0 END)"
    own = {"filled_s": own_s, "filled_s2": f"{own_s} ^ 2"}
    own |= {
        f"filled_{amount}": f"{own_s} * {amount} / greatest(measured_s, 1e-9)" for amount in AMOUNTS
    }
    return {name: f"sum({inner[name]} + {own[name]})" for name in FILLS}


def select_list(aggregates: dict[str, str], names: Iterable[str] | None = None) -> str:
    return ", ".join(f"{aggregates[name]} AS {name}" for name in names or aggregates)


def rows_in_span(table: str) -> str:
    """The FROM and WHERE that pick a rollup table's rows for the span `s`."""
    return f"""FROM gateway.{table} r WHERE r.point = s.point AND r.bucket >= s.start_at AND r.bucket < s.end_at
        AND r.bucket >= {START} AND r.bucket < {END}"""
