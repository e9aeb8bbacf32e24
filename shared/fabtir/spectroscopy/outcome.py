"""What an analysis says about one scan."""

from dataclasses import dataclass, field
from typing import Literal

from fabtir.spectroscopy.data import Floats


@dataclass(frozen=True)
class Concentration:
    """One gas in one scan. Every uncertainty is one standard deviation, in ppm.

    Attributes:
        ppm: The mole fraction in parts per million, on the analysis's `basis`. It is not clipped
            at zero, so a gas that is absent reads negative half of the time.
        sigma_ppm: From noise alone. It is 1,000,000 for a saturated gas that has no upper bound.
        detection_limit_ppm: Three standard deviations of the noise and of what the baseline and
            the other gases' misfit could add.
        reference_sigma_ppm: From the scale of the gas's reference.
        path_sigma_ppm: From the length of the cell's path.
        flags: What is wrong with this gas, such as "saturated". Faults of the whole scan are in
            `Analysis.scan_flags`, so read those as well.
        background_sigma_ppm: The part of `sigma_ppm`, in quadrature, that comes from the
            background. Scans with one background share it, so it does not average down.
        model_sigma_ppm: From what the fit could not pin down: a bent baseline, lines that do not
            match their reference, or a fault that it suspects. It does not average down.
    """

    ppm: float
    sigma_ppm: float
    detection_limit_ppm: float
    reference_sigma_ppm: float = 0.0
    path_sigma_ppm: float = 0.0
    flags: tuple[str, ...] = ()
    background_sigma_ppm: float = 0.0
    model_sigma_ppm: float = 0.0


@dataclass(frozen=True, eq=False)
class Curves:
    """The fit as absorbance (base 10), for plots. The residual is `measured - fitted`.

    Every array holds the points of the method's regions, end to end.

    Attributes:
        wavenumber_per_cm: The scan's own axis, in cm⁻¹.
        measured: The scan against its background.
        fitted: The model of all the gases together, with the baseline.
        gases: By name, what each gas would show alone, with no baseline. Strong bands do not
            add up to `fitted`, since Beer's law fails at the instrument's resolution.
    """

    wavenumber_per_cm: Floats
    measured: Floats
    fitted: Floats
    gases: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The concentrations in one scan, and how far to trust them.

    Attributes:
        gases: Each gas of the method, by name and in the method's order.
        flags: The scan's own flags and every gas's; empty if nothing is wrong.
            docs/reference/flags.md lists them.
        engine: "forward" or "cls".
        residual_rms: What the fit leaves, as absorbance (base 10).
        residual_ratio: The residual over the noise: near 1 for a complete fit.
        basis: "wet" if `ppm` is a share of all the gas, or "dry" if of the gas without its
            water. Water itself is always a share of the wet gas.
        diagnostics: Further figures by name, such as "noise_rms" (absorbance), "light" (the share
            of the background's that is left) and "stretch_ppm" (the wavenumber axis's error).
        curves: The measured and fitted spectra, if they were asked for.
        scan_flags: Those of `flags` that hold for every gas. A gas may have the same one too.
    """

    gases: dict[str, Concentration]
    flags: tuple[str, ...]
    engine: str
    residual_rms: float
    residual_ratio: float
    basis: Literal["wet", "dry"] = "wet"
    diagnostics: dict[str, float] = field(default_factory=dict)
    curves: Curves | None = None
    scan_flags: tuple[str, ...] = ()
