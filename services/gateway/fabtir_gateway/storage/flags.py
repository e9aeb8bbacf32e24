"""What the gateway makes of a reading's flags, beyond the marks that they give its gases."""

from collections.abc import Iterable

from fabtir.analysis import FLAGS

UNEXPLAINED = "the fit leaves more than noise"
# The flags which say that the fit does not describe the scan, each with its cause in words. Of
# several, the first in this order is named: a fault of the signal spoils the fit too.
POOR_FITS = {
    "clipped": "the interferogram is clipped",
    "low_light": "little light reaches the detector",
    "residual": UNEXPLAINED,
    "no_convergence": "the fit does not settle",
    "cell_state": FLAGS["cell_state"],
    "zero_offset": FLAGS["zero_offset"],
    "line_shape": FLAGS["line_shape"],
}

# Most methods hold these only because they absorb beside the gases that matter. The view
# `gateway.doubted_instruments` names them too.
_INTERFERENTS = ("H2O", "CO2")


def poor_fit_flag(flags: Iterable[str]) -> str | None:
    """The foremost of these flags that tells of a poor fit, if any does."""
    raised = set(flags)
    return next((flag for flag in POOR_FITS if flag in raised), None)


def analytes(gases: list[str]) -> list[str]:
    """The gases that a reading is taken for: all but water and CO2, unless it has no other."""
    return [gas for gas in gases if gas not in _INTERFERENTS] or gases
