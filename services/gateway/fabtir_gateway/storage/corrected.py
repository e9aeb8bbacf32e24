"""The parts of `terms`' SQL that apply corrections of flow and scale. `a` is an adjustment."""

from fabtir.flow import MAX_WATER_FRACTION, WATER
from fabtir_gateway.storage.marks import Mark

# A point's adjustments do not overlap, so the first that reaches the span's end is its last.
_ADJUSTMENTS_IN_SPAN = """
    FROM gateway.adjustments a
    WHERE a.point = s.point AND a.start_at < s.end_at AND a.end_at > s.start_at
        AND a.end_at <= (
            SELECT coalesce(min(end_at), 'infinity') FROM gateway.adjustments
            WHERE point = s.point AND end_at >= s.end_at
        )
"""
# What a piece carries of the adjustment in which it lies. All are null if there is none.
ADJUSTMENT = (
    "factor, gas_factors, is_idle, true_mol_per_s, true_is_dry, true_uncertainty, usual_water"
)
# The spans, each cut into its adjustments and the time between them.
PARTS = f"""parts AS (
    SELECT s.key, s.point, cut.* FROM spans s CROSS JOIN LATERAL (
        SELECT greatest(a.start_at, s.start_at), least(a.end_at, s.end_at),
            factor, gas_factors, a.idle, mol_per_s, is_dry, flow_uncertainty, water_fraction
        {_ADJUSTMENTS_IN_SPAN}
        UNION ALL
        SELECT lower(rest), upper(rest), NULL, NULL, NULL, NULL, NULL, NULL, NULL
        FROM gateway.ranges_in(
            tstzmultirange(tstzrange(s.start_at, greatest(s.start_at, s.end_at))) - (
                SELECT coalesce(range_agg(tstzrange(a.start_at, a.end_at)), '{{}}')
                {_ADJUSTMENTS_IN_SPAN}
            )
        ) AS rest
    ) AS cut(start_at, end_at, {ADJUSTMENT})
)"""

# Whether a corrected flow is on another basis than the piece's gas, and the water that converts it:
# as `fabtir.flow.true_flow_of_gas` has it. What 0.1.0 condensed has no basis, and is not converted.
_OTHER_BASIS = f"(p.true_is_dry <> (p.is_dry AND p.gas <> '{WATER}'))"
_WATER = "coalesce(p.water_fraction, p.usual_water)"
_CAN_CONVERT = f"({_WATER} <= {MAX_WATER_FRACTION})"
TRUE_FLOW = f"""p.true_mol_per_s * CASE WHEN {_OTHER_BASIS} AND {_CAN_CONVERT}
    THEN CASE WHEN p.true_is_dry THEN 1 / (1 - {_WATER}) ELSE 1 - {_WATER} END ELSE 1 END
"""
# The old flow's doubt goes with it, unless a flag may be a second cause. The new may bring its own.
_MISMATCH = Mark.BASIS_MISMATCH | Mark.SUSPECT
_MARKS_WITH_TRUE_FLOW = f"""
    p.marks & ~CASE WHEN p.is_unflagged THEN {_MISMATCH:d} ELSE {Mark.BASIS_MISMATCH:d} END
    | CASE WHEN {_OTHER_BASIS} AND {_CAN_CONVERT} IS NOT TRUE THEN {_MISMATCH:d} ELSE 0 END
"""
_FLOW_SQUARED = "1e-12 * f.mol_per_s * f.mol_per_s"
# The columns that a corrected flow changes -> their values then. That flow is steady through a
# piece, so a condensed one's mass comes from its mean over time.
_WITH_TRUE_FLOW = {
    "flow_mol": "f.mol_per_s * p.seconds",
    "flow_relative_uncertainty": "p.true_uncertainty",
    "ppm": "p.mean_ppm",
    "noise_mol2": f"p.noise_ppm2_s2 * {_FLOW_SQUARED}",
    "rate2": f"""coalesce(
        p.rate2 * (f.mol_per_s * p.seconds / nullif(p.flow_mol, 0)) ^ 2,
        p.mean_ppm * p.mean_ppm * {_FLOW_SQUARED} * p.seconds
    )""",
    "marks": _MARKS_WITH_TRUE_FLOW,
}
BY_FLOW = ", ".join(
    f"CASE WHEN p.true_mol_per_s IS NULL THEN p.{name} ELSE {value} END AS {name}"
    for name, value in _WITH_TRUE_FLOW.items()
)
GAS_FACTOR = "CAST(p.gas_factors ->> p.gas AS float8)"
CORRECTION_MARKS = f"""CASE
    WHEN p.factor IS NULL THEN 0
    WHEN p.factor <> 1 OR {GAS_FACTOR} <> 1 THEN {Mark.CORRECTED | Mark.SCALED:d}
    WHEN p.true_mol_per_s IS NOT NULL THEN {Mark.CORRECTED:d} ELSE 0
END"""
