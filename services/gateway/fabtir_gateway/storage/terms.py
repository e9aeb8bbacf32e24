"""The SQL that turns readings into sums. Ingest, rebuilding, retention and queries all share it.

It works in four steps, which this file takes in order. docs/totals.md states their rules.

1. A *span* is a range of time at one point. `SPANS` lists those that the caller asks about, and
   `corrected.PARTS` cuts them wherever the corrections in force change.
2. A *piece* is one gas of one reading, within one minute and one part. `RAW_PIECES` cuts them.
3. `PIECES` adds those that retention has condensed, and lays validity, calibrations and
   corrections over all.
4. A *term* is a sum over pieces, in moles and seconds. `_SUMS` says which pieces add what to each.

For one piece, all of that comes to:

    mol = (scale × ppm + offset_ppm) × 1e-6 × flow_mol_per_s × seconds

What becomes of a reading:

- Not a sample, superseded or withdrawn: it gives no piece.
- Overlapped by one that began earlier, valid or not: it gives pieces for the rest of its time.
- Invalid, by a flag or by a period that it touches: no mass, and its time goes to `invalid_s`.
- Valid, without a flow: no mass, though its concentrations are summed for charts.
- Valid, with a flow: it is *counted*, in `detected_mol` or, below its limit, `undetected_mol`.
- Suspect, with a flow: it is counted too, and its time also goes to `suspect_s`.

Molar masses, GWPs and the rules for gaps and non-detects are applied by `accounting`, so a change
to one of them leaves the stored sums as they are.

In the SQL, `s` is a span or part, `r` a reading or other stored row, `g` its gas,
`f` that gas's flow, `p` a piece, `v` a validity period and `c` a calibration.

`OFFSET 0` drops no row. It stops PostgreSQL from merging a subquery into the query around it,
which would copy each of the subquery's expressions to every place that uses it. The search for a
reading's validity, for one, would then run for each gas and each term: 200 times for ten gases.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from fabtir.flow import WATER
from fabtir_gateway.storage import corrected
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.withdrawals import WITHDRAWN

# Step 1: spans.


class PointRange(NamedTuple):
    """A span: the time from `start` up to `end` at one point."""

    point: str
    start: datetime
    end: datetime
    key: datetime  # what the span's sums are filed under


def span_parameters(spans: Sequence[PointRange]) -> dict[str, object]:
    """The values to bind in a statement that uses `SPANS`. There must be at least one span."""
    starts = [span.start for span in spans]
    ends = [span.end for span in spans]
    return {
        "points": [span.point for span in spans],
        "starts": starts,
        "ends": ends,
        "keys": [span.key for span in spans],
        "start": min(starts),
        "end": max(ends),
    }


SPANS = """spans AS (
    SELECT * FROM unnest(
        CAST(:points AS text[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[]),
        CAST(:keys AS timestamptz[])
    ) AS s(point, start_at, end_at, key)
    LEFT JOIN gateway.idle_times USING (point)
)"""

# The bounds of all the spans together. A condition on these leaves out nothing that a span needs:
# it is there so that TimescaleDB can skip chunks when it plans.
START = "CAST(:start AS timestamptz)"
END = "CAST(:end AS timestamptz)"

_LONGEST_READING = "interval '1 day'"  # `fabtir.messages.scans.MAX_INTERVAL`


# Step 2: pieces.

# The readings that reach into a span. The last two lines only narrow the search: such a reading
# cannot have begun earlier than the point's longest one would allow.
SAMPLES_IN_SPAN = f"""
    r.point = s.point AND r.purpose = 'sample' AND NOT r.superseded AND NOT {WITHDRAWN}
    AND r.start_at < s.end_at AND r.end_at > s.start_at
    AND r.start_at >= s.start_at
        - (SELECT max(longest) FROM gateway.feeds f WHERE f.point = s.point)
    AND r.start_at >= {START} - {_LONGEST_READING} AND r.start_at < {END}
"""

# The latest end among the readings that began before this one. Ties are broken by what the
# readings hold, so the order in which they arrived cannot matter.
_END_OF_EARLIER_READINGS = """
    max(r.end_at) OVER (
        ORDER BY r.start_at, r.end_at, r.instrument, r.scan_id
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
"""

# The reading's own water, as a share of the wet gas. Null if it has no valid H2O.
_WATER_INDEX = f"array_position(r.gases, '{WATER}')"
_WATER_FRACTION = f"""
    CASE WHEN r.marks[{_WATER_INDEX}] & {Mark.INVALID:d} = 0
    THEN greatest(r.ppm[{_WATER_INDEX}], 0) * 1e-6 END
"""

# Each reading with the time that it owns: within the span, after what retention has condensed,
# and not yet taken by an earlier reading. If it owns none, `own_start` is not before `own_end`.
_READINGS_WITH_OWN_TIME = f"""
    SELECT r.*,
        r.details ->> 'basis' = 'dry' AS is_dry,
        {_WATER_FRACTION} AS water_fraction,
        least(s.end_at, r.end_at) AS own_end,
        greatest(s.start_at, h.condensed_until, r.start_at, {_END_OF_EARLIER_READINGS}) AS own_start
    FROM gateway.readings r WHERE {SAMPLES_IN_SPAN}
"""

# The marks of all the validity periods that a reading touches, however briefly. Zero for none.
_VERDICT = f"""(
    SELECT coalesce(
        bit_or(CASE v.state WHEN 'invalid' THEN {Mark.INVALID:d} ELSE {Mark.SUSPECT:d} END), 0
    )
    FROM gateway.validity v
    WHERE v.instrument = r.instrument
        AND coalesce(v.end_at, 'infinity') > r.start_at AND v.start_at < r.end_at
)"""

# A reading's own time, cut at each minute. `whole_s` is the length of the whole reading.
_MINUTES_OF_READING = f"""
    SELECT from_at, to_at,
        date_part('epoch', to_at - from_at) AS seconds,
        date_part('epoch', r.end_at - r.start_at) AS whole_s,
        {_VERDICT} AS verdict
    FROM (
        SELECT greatest(minute, r.own_start) AS from_at,
            least(minute + interval '1 min', r.own_end) AS to_at
        FROM generate_series(date_bin('1 min', r.own_start, 'epoch'), r.own_end, '1 min') AS minute
    ) cut
    WHERE from_at < to_at
    OFFSET 0
"""

# The variance that is the scan's own, in ppm², and so averages down. The rest of its sigma is the
# background's, which other scans share. Zero if the reading states no uncertainty.
_OWN_VARIANCE = "greatest(g.sigma * g.sigma - coalesce(g.background_ppm * g.background_ppm, 0), 0)"

# A gas that states no limit is detected, unless a vendor says that it is not. A saturated one is
# detected, though its limit is huge.
_DETECTED = f"""
    coalesce(g.ppm >= g.limit_ppm, g.marks & {Mark.NO_LIMIT:d} = 0)
    OR g.marks & {Mark.SATURATED:d} > 0
"""

# The flow that a gas is a share of, as `fabtir.flow.flow_of_gas` has it.
_FLOW_OF_GAS = f"""
    coalesce(CASE g.gas WHEN '{WATER}' THEN r.water_flow_mol_per_s END, r.flow_mol_per_s)
"""

# The pieces of the readings that are still stored, before any calibration or correction.
# Of the columns:
# - `ppm` is for mass and the three after it for charts. They differ only in a condensed piece.
# - The noise of a whole reading's integral has the variance ppm² × whole_s². A piece takes its
#   share by time, ppm² × seconds × whole_s, so that the parts add up to the whole.
# - 1e-12 turns ppm² into a mole fraction squared.
# - An error of the reference or the path is one of scale, so it takes the sign of the value.
RAW_PIECES = f"""
    SELECT s.key, s.point, r.instrument, g.gas,
        r.from_at, r.to_at,
        r.start_at, r.end_at,
        r.seconds,
        f.mol_per_s * r.seconds AS flow_mol,
        r.flow_relative_uncertainty,
        g.ppm, g.ppm AS mean_ppm, g.ppm AS ppm_min, g.ppm AS ppm_max,
        own.ppm2 * r.seconds * r.whole_s AS noise_ppm2_s2,
        own.ppm2 * 1e-12 * f.mol_per_s * f.mol_per_s * r.seconds * r.whole_s AS noise_mol2,
        g.ppm * g.ppm * 1e-12 * f.mol_per_s * f.mol_per_s * r.seconds AS rate2,
        g.background_ppm,
        g.limit_ppm,
        sign(g.ppm) * g.reference_ppm AS reference_ppm,
        sign(g.ppm) * g.path_ppm AS path_ppm,
        g.model_ppm,
        g.marks,
        {_DETECTED} AS detected,
        r.abatement_up,
        r.verdict,
        r.is_dry, r.water_fraction,
        cardinality(r.flags) = 0 AS is_unflagged,
        s.start_at AS part_at, {corrected.ADJUSTMENT}
    FROM parts s
    LEFT JOIN gateway.horizons h USING (point)
    CROSS JOIN LATERAL (
        SELECT * FROM ({_READINGS_WITH_OWN_TIME}) r, LATERAL ({_MINUTES_OF_READING}) t OFFSET 0
    ) r
    CROSS JOIN LATERAL unnest(
        r.gases, r.ppm, r.sigma_ppm, r.background_ppm, r.limit_ppm, r.reference_ppm, r.path_ppm,
        r.model_ppm, r.marks
    ) AS g(gas, ppm, sigma, background_ppm, limit_ppm, reference_ppm, path_ppm, model_ppm, marks)
    CROSS JOIN LATERAL (SELECT {_FLOW_OF_GAS} AS mol_per_s) f
    CROSS JOIN LATERAL (SELECT {_OWN_VARIANCE} AS ppm2) own
"""


# Step 3: condensed pieces, validity, calibrations and corrections.

# What retention left of dropped readings, with the `share` of each row's time that is in the span.
# No row is longer than a minute.
_CONDENSED_IN_SPAN = f"""
    SELECT r.*,
        date_part('epoch', least(r.to_at, s.end_at) - greatest(r.from_at, s.start_at))
            / date_part('epoch', r.to_at - r.from_at) AS share
    FROM gateway.condensed r
    WHERE r.point = s.point
        AND r.from_at > s.start_at - interval '1 min' AND r.from_at < s.end_at
        AND r.to_at > s.start_at AND NOT {WITHDRAWN}
        AND r.from_at > {START} - interval '1 min' AND r.from_at < {END}
    OFFSET 0
"""

# Those rows as pieces, each spread evenly over its time. The columns are those of `RAW_PIECES`.
_CONDENSED_PIECES = f"""
    SELECT s.key, s.point, r.instrument, r.gas,
        greatest(r.from_at, s.start_at), least(r.to_at, s.end_at),
        r.start_at, r.end_at,
        share * r.seconds,
        share * r.flow_mol,
        r.flow_relative_uncertainty,
        r.ppm, r.mean_ppm, r.ppm_min, r.ppm_max,
        share * r.noise_ppm2_s2,
        share * r.noise_mol2,
        share * r.rate2,
        r.background_ppm,
        r.limit_ppm,
        r.reference_ppm,
        r.path_ppm,
        r.model_ppm,
        r.marks,
        r.detected,
        r.abatement_up,
        {_VERDICT},
        r.is_dry, r.water_fraction,
        false,
        s.start_at, {corrected.ADJUSTMENT}
    FROM parts s CROSS JOIN LATERAL ({_CONDENSED_IN_SPAN}) r
"""

_MIDDLE = "p.start_at + (p.end_at - p.start_at) / 2"  # of the whole reading, not of the piece

# The span calibration in force at the middle of the reading. There is at most one, as `until_at`
# ends each where the next begins. None applies to a reading that another method version revised.
CALIBRATION_OF_PIECE = f"""
    LEFT JOIN gateway.calibrations c ON c.instrument = p.instrument AND c.gas = p.gas
        AND p.marks & {Mark.REPROCESSED:d} = 0
        AND c.start_at <= {_MIDDLE} AND c.until_at > {_MIDDLE}
        AND c.until_at > {START} - {_LONGEST_READING}
"""

_CORRECTED_PIECES = f"""
    SELECT key, point, instrument, gas, from_at, to_at, start_at, end_at, seconds,
        mean_ppm, ppm_min, ppm_max, noise_ppm2_s2,
        background_ppm, limit_ppm, reference_ppm, path_ppm, model_ppm,
        detected, abatement_up, verdict, is_idle, {corrected.BY_FLOW},
        coalesce(p.factor * coalesce({corrected.GAS_FACTOR}, 1), 1) AS factor,
        {corrected.CORRECTION_MARKS} AS correction_marks
    FROM ({RAW_PIECES} UNION ALL {_CONDENSED_PIECES}) p
    CROSS JOIN LATERAL (SELECT {corrected.TRUE_FLOW} AS mol_per_s) f
"""

_VALID = f"(p.marks | p.verdict) & {Mark.INVALID:d} = 0"
_SINCE_CALIBRATION_S = f"date_part('epoch', {_MIDDLE} - c.start_at)"

# Every piece in the spans, judged. With no calibration, the scale is 1 and the offset 0. A
# correction's factor applies to the calibrated value.
PIECES = f"""{corrected.PARTS}, pieces AS (
    SELECT p.*,
        {_VALID} AS valid,
        {_VALID} AND p.flow_mol IS NOT NULL AS counted,
        p.marks | p.verdict | p.correction_marks
            | CASE WHEN c.id IS NULL THEN 0 ELSE {Mark.CALIBRATED:d} END AS all_marks,
        p.factor * coalesce(c.scale + c.scale_per_s * {_SINCE_CALIBRATION_S}, 1) AS scale,
        p.factor * coalesce(c.offset_ppm + c.offset_ppm_per_s * {_SINCE_CALIBRATION_S}, 0)
            AS offset_ppm,
        p.flow_mol * 1e-6 AS mol_per_ppm
    FROM ({_CORRECTED_PIECES}) p
    {CALIBRATION_OF_PIECE}
    OFFSET 0
)"""


# Step 4: terms. Each is a column of the rollups: `minutes`, `hours`, `days` and `months`.


class _Sum(NamedTuple):
    """A term that is a plain sum."""

    value: str  # what a piece adds to it
    condition: str  # which pieces do


_MOL = "(scale * ppm + offset_ppm) * mol_per_ppm"
_SUMS = {
    # Time.
    "measured_s": _Sum("seconds", "counted"),
    "suspect_s": _Sum("seconds", f"counted AND all_marks & {Mark.SUSPECT:d} > 0"),
    "invalid_s": _Sum("seconds", "NOT valid"),
    "measured_idle_s": _Sum("seconds", "counted AND is_idle"),
    "detected_s": _Sum("seconds", "counted AND detected"),
    "up_s": _Sum("seconds", "abatement_up"),  # an unknown state is neither up nor down
    "down_s": _Sum("seconds", "NOT abatement_up"),
    # Amounts: of the whole exhaust, of the gas, and of the gas if each non-detect were its limit.
    "flow_mol": _Sum("flow_mol", "counted"),
    "detected_mol": _Sum(_MOL, "counted AND detected"),
    "undetected_mol": _Sum(_MOL, "counted AND NOT detected"),
    "limit_mol": _Sum("scale * limit_ppm * mol_per_ppm", "counted AND NOT detected"),
    # Uncertainty. Noise adds as a variance. Errors that readings share add as they stand.
    "noise_mol2": _Sum("scale * scale * noise_mol2", "counted"),
    "background_mol": _Sum("scale * background_ppm * mol_per_ppm", "counted"),
    "reference_mol": _Sum("scale * reference_ppm * mol_per_ppm", "counted"),
    "path_mol": _Sum("scale * path_ppm * mol_per_ppm", "counted"),
    "model_mol": _Sum("scale * model_ppm * mol_per_ppm", "counted"),
    "flow_error_mol": _Sum(f"flow_relative_uncertainty * {_MOL}", "counted"),
    "rate2": _Sum("scale * scale * rate2", "counted"),  # ∫ (mol/s)² dt, for the rate's scatter
    # Concentration, for charts, with or without a flow.
    "seen_s": _Sum("seconds", "valid"),
    "ppm_s": _Sum("(scale * mean_ppm + offset_ppm) * seconds", "valid"),
    "noise_ppm2_s2": _Sum("scale * scale * noise_ppm2_s2", "valid"),
    "background_ppm_s": _Sum("scale * background_ppm * seconds", "valid"),
    "model_ppm_s": _Sum("scale * model_ppm * seconds", "valid"),
}

# Term -> its aggregate over pieces.
OF_PIECES = {
    name: f"coalesce(sum({term.value}) FILTER (WHERE {term.condition}), 0)"
    for name, term in _SUMS.items()
}
OF_PIECES |= {
    "first_at": "min(from_at)",
    "last_at": "max(to_at)",
    "ppm_min": "min(scale * ppm_min + offset_ppm) FILTER (WHERE valid)",
    "ppm_max": "max(scale * ppm_max + offset_ppm) FILTER (WHERE valid)",
    "marks": "coalesce(bit_or(all_marks) FILTER (WHERE valid), 0)",
}

# Term -> the function that gives it for a longer time from its values for shorter ones.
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
    "sum": "old.{term} + excluded.{term}",
    "min": "least(old.{term}, excluded.{term})",
    "max": "greatest(old.{term}, excluded.{term})",
    "bit_or": "old.{term} | excluded.{term}",
}
# The SET list of an upsert that adds a new row's terms to those of the stored row, `old`.
ADD_TO_OLD = ", ".join(
    f"{name} = {_PAIRWISE[function].format(term=name)}" for name, function in _COMBINE.items()
)

# The terms from which a rule for non-detects makes a mass.
AMOUNTS = ("detected_mol", "undetected_mol", "limit_mol")
# Further columns of `days` and `months`: the seconds of gap that are estimated, the sum of their
# squares (one square for each mean that they rest on), and the amounts estimated for them.
FILLS = ("filled_s", "filled_s2", *(f"filled_{amount}" for amount in AMOUNTS))
ROUNDING_S = 5e-7  # times are whole microseconds, so anything less is no gap
_UNMEASURED_IDLE_S = """
    CASE WHEN s.idle IS NOT NULL AND s.idle && tstzrange(first_at, last_at)
    THEN gateway.seconds_in(s.idle * tstzmultirange(tstzrange(first_at, last_at))) - measured_idle_s
    ELSE 0 END
"""


def fills_of(table: str) -> dict[str, str]:
    """Each of `FILLS` -> its aggregate over rows of `hours` or `days`, for the rule `local_mean`.

    A row's gap is the time between its first piece and its last that is not accounted for:

    - In an hour, all that was not measured. It takes the hour's mean rate.
    - In a day, what its hours left open. It takes the day's mean rate, and is added to their fills.
    - In a row with nothing measured there is no mean, so the gap stays open for a longer period's.
    - Idle time is no gap. The span `s` has its point's.
    """
    earlier = {name: name if table == "days" else "0" for name in FILLS}
    accounted_s = f"measured_s + {earlier['filled_s']} + {_UNMEASURED_IDLE_S}"
    gap_s = f"date_part('epoch', last_at - first_at) - ({accounted_s})"
    own_s = f"(CASE WHEN measured_s > 0 AND {gap_s} > {ROUNDING_S} THEN {gap_s} ELSE 0 END)"
    own = {"filled_s": own_s, "filled_s2": f"{own_s} ^ 2"}
    for amount in AMOUNTS:
        # The floor only turns 0 / 0 into 0.
        own[f"filled_{amount}"] = f"{own_s} * {amount} / greatest(measured_s, 1e-9)"
    return {name: f"sum({earlier[name]} + {own[name]})" for name in FILLS}


def select_list(aggregates: dict[str, str], names: Iterable[str] | None = None) -> str:
    """A SELECT list of the aggregates with these names, or of all, each under its name."""
    return ", ".join(f"{aggregates[name]} AS {name}" for name in names or aggregates)


def rows_in_span(table: str) -> str:
    """The FROM and WHERE that pick a rollup table's rows for the span `s`."""
    return f"""
        FROM gateway.{table} r
        WHERE r.point = s.point AND r.bucket >= s.start_at AND r.bucket < s.end_at
            AND r.bucket >= {START} AND r.bucket < {END}
    """
