"""What each flag on a result tells its reader. The manual's reference is made from this."""

from typing import Literal, NamedTuple


class Cause(NamedTuple):
    """Whether a flag is on the whole scan or on one gas, and when it is raised."""

    on: Literal["scan", "gas", "scan or gas"]
    when: str


# Raised by the analysis. `fabtir.analysis.FLAGS` has each one's meaning and remedy.
OF_ANALYSIS = {
    "residual": Cause(
        "scan or gas",
        "Where the gas is read, the residual exceeds `residual_limit` times what noise and "
        "`model_tolerance` explain. A misfit that touches no gas goes to the nearest. A peak over "
        "`max_residual_absorbance` flags the scan, and in revision 1 any misfit does. "
        "Run `fabtir identify`, then `fabtir characterize`.",
    ),
    "no_convergence": Cause("scan", "The fit did not settle, or ran into a bound."),
    "saturated": Cause(
        "gas",
        "Its regions are black; or its response is under 0.1 % of that in an empty cell, or under "
        "5 % with `sigma_ppm` over 2 % of the reading. Unless another gas merely shades it, its "
        "`sigma_ppm` is then 1,000,000: the reading is not a measurement. "
        "In a results table, a cell such as `>500`.",
    ),
    "reference_range": Cause(
        "gas",
        "The cell's temperature or pressure is outside the references', or they are coarser than "
        "the scan, or the reading is beyond the recorded levels. Add a reference. "
        "In a results table, a value past all of the gas's ranges.",
    ),
    "biased": Cause(
        "gas",
        "CLS differs from the forward engine by more than the rest of its uncertainty; or "
        "`protocol-a`, `training`, `appendix-d` or `univariate` reads over 1 % + 3 `sigma_ppm` "
        "from the default CLS. Use the default, or narrow the range.",
    ),
    "low_light": Cause(
        "scan or gas",
        "The baseline is under `min_light` of the background, or noise is over 2 % of the light.",
    ),
    "clipped": Cause(
        "scan",
        "The scan or its background reaches `full_scale`, has a flat top, or has the white floor "
        "that one cut sample leaves.",
    ),
    "background": Cause("gas", "The background shows this gas's bands."),
    "purge_gas": Cause(
        "gas",
        "For H2O and CO2 only: a change of 30 % in the purge would put the reading under its "
        "detection limit.",
    ),
    "cell_state": Cause(
        "gas",
        "The lines of H2O or CO2 show a temperature over 1.5 % from the stated one, or a pressure "
        "4 % lower or 15 % higher.",
    ),
    "changing": Cause("gas", "Strong bands read low, as when a plasma switches in mid-scan."),
    "zero_offset": Cause("gas", "Strong bands are less deep than the weak ones imply."),
    "line_shape": Cause("gas", "Another line shape fits the narrow lines better."),
}

_STALE = "could not be read from the plant, was out of range, or is for a file over 60 s old"

# Raised before the analysis: by the acquirer, or in reading a vendor's results table.
OF_INPUT = {
    "paused": Cause("scan", "It was measured while the instrument was paused. It does not count."),
    "overlap": Cause(
        "scan",
        "Another file or row stands for its time, as after a clock was set back. "
        "It does not count, and an alarm is raised.",
    ),
    "clock_stepped_back": Cause(
        "scan",
        "The acquirer's clock was set back by less than an hour, and has not caught up. "
        "It does not count.",
    ),
    "stale_temperature": Cause(
        "scan", f"The cell's temperature {_STALE}. The file's or the nominal one is used."
    ),
    "stale_pressure": Cause(
        "scan", f"The cell's pressure {_STALE}. The file's or the nominal one is used."
    ),
    "stale_flow": Cause("scan", f"The exhaust's flow {_STALE}. With no flow, its time is a gap."),
    "stale_abatement": Cause(
        "scan", f"The abatement unit's status {_STALE}. By default the reading stays valid."
    ),
    "stale_valves": Cause(
        "scan",
        "The valves could not be read back, or had moved. "
        "It does not count, and the instrument is at fault.",
    ),
    "vendor_status": Cause("scan", "The row's status is not OK. It does not count."),
    "dry_basis": Cause(
        "gas", "The value is dry among wet ones, and the row has no H2O with which to convert it."
    ),
    "ranges_disagree": Cause(
        "gas",
        "One of the gas's ranges seems to hold its value, while the next reads over 1.25 times "
        "its top. The next one counts.",
    ),
    "no_limit": Cause(
        "gas",
        "A non-detect, such as `ND`, with no stated detection limit. It stays valid, and counts "
        "as zero. Give its column a `detection_limit_ppm`.",
    ),
}
