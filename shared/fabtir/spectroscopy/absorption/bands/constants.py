"""The constants of a modelled gas, as its file holds them.

Wavenumbers and energies are in cm⁻¹, and areas in cm per molecule at 296 K. The fields' bounds keep
a damaged file from asking for endless work.
"""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_MAX_TOP_J = 50  # a top has 2J + 1 levels for each J, where a linear molecule has one
_Wavenumber = Annotated[float, Field(gt=0, le=2e4)]
_Area = Annotated[float, Field(gt=0, le=1e-15)]
_Weight = Annotated[float, Field(ge=0, le=100)]


class _Constants(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Rotor(_Constants):
    """One vibrational state, in Watson's A-reduced Hamiltonian with z as the unique or the a axis.

    A linear molecule has no `A`, and a symmetric top no `C`. With x = J(J+1), `diagonal` holds the
    coefficients of x², xK², K⁴, x³, x²K², xK⁴ and K⁶, and `off_diagonal` those of x, K², x², xK²
    and K⁴ in the asymmetry term.
    """

    energy: float = Field(0, ge=0, le=2e4)
    A: float | None = Field(None, gt=0, le=100)
    B: float = Field(gt=0, le=100)
    C: float | None = Field(None, gt=0, le=100)
    diagonal: tuple[float, ...] = Field((), max_length=7)
    off_diagonal: tuple[float, ...] = Field((), max_length=5)
    # K² becomes 2 (√(1 + bending K²) − 1) / bending, so that water converges.
    bending: float = Field(0, ge=0, le=1)
    vibrational_momentum: int = Field(0, ge=0, le=4)  # ℓ of a linear molecule
    electron_spin: bool = False  # a linear radical, such as NO, whose J and ℓ are greater by ½
    l_doubling: float = 0  # added to B in a linear molecule's Q branch
    tetrahedral: float = 0  # the coefficient of Jx⁴ + Jy⁴ + Jz⁴, for a `TetrahedralBand`
    coriolis: float = 0  # A ζ of a symmetric top's degenerate state


class _Band(_Constants):
    """What every kind of band has."""

    name: str
    area: _Area
    # "fitted" to published data, or "recalled" and not checked against a source.
    basis: Literal["fitted", "recalled"]


class Excitation(_Constants):
    """An upper state, and the dipole that leads to it."""

    upper: str
    # z: parallel or a-type; x: perpendicular or b-type; y: c-type.
    dipole: Literal["z", "x", "y"] = "z"
    # The dipole's relative change with m, n, m², mn, n² and the mean J(J+1) and K², for
    # m = Δ(J(J+1))/2 and n = ΔK².
    herman_wallis: tuple[float, ...] = Field((), max_length=7)
    asymmetry_dipole: float = 0  # the weight of the dipole's commutator with J₊² + J₋²


class Resonance(Excitation):
    """An asymmetric top's second upper state, which Coriolis forces about y mix with the first."""

    relative_dipole: float
    # The coefficients of JxJz + JzJx; of that times J(J+1), and times K²; and of i Jy.
    coupling: tuple[float, float, float, float]


class RotorBand(Excitation, _Band):
    """Lines between two states of a linear molecule, a symmetric top or an asymmetric top."""

    kind: Literal["rotor"] = "rotor"
    lower: str
    max_j: int = Field(ge=1, le=120)
    # Nuclear spin weights of the lower state. Asymmetric top: by KaKc = ee, eo, oe, oo.
    # Others: by K, cyclically.
    k_weights: tuple[_Weight, ...] = Field((1,), min_length=1, max_length=4)
    # The same for even and odd J, in a linear molecule or where K = 0.
    j_weights: tuple[_Weight, _Weight] = (1, 1)
    resonance: Resonance | None = None


class SphericalBranch(_Constants):
    """The P, Q or R branch of a spherical top."""

    # A polynomial in the lower J, with the constant first.
    position: tuple[float, ...] = Field(min_length=1, max_length=4)
    # (s, p): the tetrahedral components spread by s J^p, as a signed rms.
    splitting: tuple[float, float]


class SphericalBand(_Band):
    """A triply degenerate band of a tetrahedral hydride, such as methane."""

    kind: Literal["spherical"] = "spherical"
    lower: str
    max_j: int = Field(ge=1, le=30)
    branches: tuple[SphericalBranch, SphericalBranch, SphericalBranch]  # P, Q, R
    herman_wallis: float = 0


class BendPartner(_Constants):
    """The doubly degenerate bend, which Coriolis forces mix into a tetrahedral band."""

    energy: _Wavenumber
    # The coefficients of `tetrahedral._partner_terms` and `tetrahedral._coupling_terms`.
    terms: tuple[float, ...] = Field((), max_length=3)
    coupling: tuple[float, ...] = Field((), max_length=3)


class TetrahedralBand(_Band):
    """The same kind of band as `SphericalBand`, from a Hamiltonian, which places each component."""

    kind: Literal["tetrahedral"] = "tetrahedral"
    lower: str
    max_j: int = Field(ge=1, le=30)
    energy: _Wavenumber
    terms: tuple[float, ...] = Field(max_length=11)  # the coefficients of `tetrahedral._own_terms`
    partner: BendPartner | None = None
    herman_wallis: float = 0


class Branch(_Constants):
    """An unresolved P, Q or R branch with its hot bands: a Gaussian with an exponential tail."""

    centre: _Wavenumber
    width: float = Field(ge=0.01, le=200)  # standard deviation; grows as √T
    # The decay length, negative toward low wavenumbers. It grows as T.
    tail: float = Field(0, ge=-200, le=200)
    share: float = Field(gt=0, le=1)
    drift_per_k: float = Field(0, ge=-1, le=1)
    share_exponent: float = Field(0, ge=-10, le=10)  # of T; shares are then scaled to add up to 1


class ContourBand(_Band):
    """A band whose lines are not resolved."""

    kind: Literal["contour"] = "contour"
    # Of T. A combination of low modes gains with heat.
    area_exponent: float = Field(0, ge=-10, le=10)
    branches: tuple[Branch, ...] = Field(min_length=1, max_length=16)


class Broadening(_Constants):
    """The lines' half widths at 1 atm, in air and in the gas itself.

    Each is (first, last, scale, power), for last + (first − last) exp(−(J / scale)^power).
    """

    air: tuple[_Weight, _Weight, _Weight, _Weight]
    own: tuple[_Weight, _Weight, _Weight, _Weight]
    exponent: float = Field(0.7, ge=-2, le=3)
    shift: float = Field(0, ge=-1, le=1)
    # A symmetric top's width in air is greater by this share of K / J.
    with_k: float = Field(0, ge=-0.9, le=10)


class Check(_Constants):
    """How wrongly the model read a known gas, at the worst of the levels and resolutions tried."""

    against: str
    region: tuple[_Wavenumber, _Wavenumber]
    temperature_k: float = Field(gt=0)
    error: float  # the reading over the truth, less 1
    independent: bool  # whether the fit saw nothing from that source


LineBand = RotorBand | SphericalBand | TetrahedralBand
_AnyBand = Annotated[LineBand | ContourBand, Field(discriminator="kind")]


class BandModel(_Constants):
    """A gas: contours, bands of lines with their `states` and `broadening`, or both."""

    format: Literal["fabtir band model"]
    version: Literal[1, 2]
    gas: str
    molar_mass_g_per_mol: float = Field(ge=1, le=1e4)
    relative_uncertainty: float = Field(gt=0, le=1)
    hot_uncertainty: float | None = Field(None, gt=0, le=1)  # the same at 191 °C
    checks: tuple[Check, ...] = Field((), max_length=40)
    source: str
    limits: str
    # The normal modes, for the partition sum of a model with lines. Contours include hot bands.
    vibrations: tuple[_Wavenumber, ...] = Field((), max_length=30)
    electronic_levels: tuple[_Wavenumber, ...] = Field((), max_length=4)  # above the lowest
    broadening: Broadening | None = None
    states: dict[str, Rotor] = Field({}, max_length=60)
    bands: tuple[_AnyBand, ...] = Field(min_length=1, max_length=40)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.line_bands) != (self.broadening is not None):
            raise ValueError("lines need `broadening`, and contours alone must have none")
        for band in self.line_bands:
            self._check_states(band)
        return self

    @property
    def line_bands(self) -> list[LineBand]:
        return [band for band in self.bands if not isinstance(band, ContourBand)]

    @property
    def contour_bands(self) -> list[ContourBand]:
        return [band for band in self.bands if isinstance(band, ContourBand)]

    def _check_states(self, band: LineBand) -> None:
        names = [band.lower]
        if isinstance(band, RotorBand):
            names.append(band.upper)
            if band.resonance:
                names.append(band.resonance.upper)
        for name in names:
            if name not in self.states:
                raise ValueError(f"band {band.name}: there is no state {name!r}")
        states = [self.states[name] for name in names]
        kinds_of_rotor = {(state.A is None, state.C is None) for state in states}
        if len(kinds_of_rotor) > 1:
            raise ValueError(f"band {band.name}: its states are different kinds of rotor")
        if self.states[band.lower].A and band.max_j > _MAX_TOP_J:
            raise ValueError(
                f"band {band.name}: max_j must be at most {_MAX_TOP_J} "
                "unless the molecule is linear"
            )
