import json

import globalwarmingpotentials
import numpy as np
import pytest

from fabtir.errors import InputError, NotFoundError
from fabtir.gases import GASES, find_gas, get_gas, same_gas
from fabtir.library import (
    BUILTIN_GASES,
    builtin_absorber,
    builtin_model,
    builtin_reference,
    load_absorber,
)
from fabtir.library.reference import valid_cas
from fabtir.spectroscopy.absorption import isotopologues
from fabtir.spectroscopy.absorption.bands.constants import Rotor, RotorBand
from fabtir.spectroscopy.absorption.bands.rotors import rotor_lines
from fabtir.spectroscopy.data import Grid

WIDE = Grid(400.0, 0.25, 18000)


def band(**more):
    return RotorBand(name="test", area=1e-18, basis="recalled", lower="0", upper="1", **more)


@pytest.mark.parametrize("gas", BUILTIN_GASES)
def test_each_gas_has_its_stated_area_inside_its_stated_ranges(gas):
    model = builtin_model(gas)
    absorber = load_absorber(gas, [builtin_reference(gas)])
    values = absorber.cross_section(WIDE, 296, 101.325)
    x = WIDE.wavenumber_per_cm
    assert absorber.modelled
    stated_area = sum(band.area for band in model.bands)
    assert values.sum() * WIDE.step_per_cm / stated_area == pytest.approx(1, abs=0.01)
    assert values.min() > -1e-5 * values.max()  # interpolation rings at the wings' cut
    inside = np.any([(low <= x) & (x <= high) for low, high in absorber.ranges_per_cm], axis=0)
    assert np.abs(values[~inside]).max(initial=0) < 1e-3 * values.max()
    assert model.molar_mass_g_per_mol == get_gas(gas).molar_mass_g_per_mol
    if any(band.basis == "recalled" for band in model.bands):
        assert "recalled" in model.source


@pytest.mark.parametrize("gas", BUILTIN_GASES)
def test_heat_spreads_the_bands_and_keeps_most_of_their_area(gas):
    cool, hot = (builtin_absorber(gas).cross_section(WIDE, t, 101.325) for t in (296, 423))
    assert 0.8 < hot.sum() / cool.sum() < 1.02  # hot bands are not all there
    assert (hot**2).sum() / hot.sum() ** 2 < (cool**2).sum() / cool.sum() ** 2


def test_asymmetric_top_gives_the_closed_forms_of_j_1():
    state = Rotor(A=27.0, B=14.0, C=9.0)
    for dipole, energy in (("z", 14 + 9), ("x", 27 + 9), ("y", 27 + 14)):
        lines = rotor_lines(band(dipole=dipole, max_j=1), {"0": state, "1": state})
        from_ground = lines.lower_energy_per_cm == 0
        assert lines.wavenumber_per_cm[from_ground] == pytest.approx([energy])
        assert lines.strength[from_ground] == pytest.approx([1])


def test_asymmetric_top_becomes_a_symmetric_one():
    def spectrum(**constants):
        lower = Rotor(A=5.0, B=1.0, **constants)
        upper = Rotor(energy=1000, A=4.9, B=1.0, **constants)
        lines = rotor_lines(band(dipole="x", max_j=6), {"0": lower, "1": upper})
        edges = np.arange(900.013, 1100)
        return np.histogram(lines.wavenumber_per_cm, edges, weights=lines.strength)[0]

    assert spectrum(C=1.0) == pytest.approx(spectrum(), abs=1e-6)


def test_a_missing_gas_and_a_newer_model_are_refused_clearly():
    with pytest.raises(NotFoundError, match=r"AsH3 has no reference.*CF4"):
        builtin_reference("AsH3")
    reference = builtin_reference("HFC-23")
    newer = json.dumps(json.loads(reference.data) | {"version": 3}).encode()
    with pytest.raises(InputError, match="version 3"):
        load_absorber("CHF3", [reference.stating(data=newer)])


@pytest.mark.parametrize(
    ("name", "mass", "fluorine"),
    [
        ("CF4", 88.005, 4),
        ("octafluorocyclobutane", 200.031, 8),
        ("2551-62-4", 146.05, 6),
        ("C3HF7", 170.03, 7),
    ],
)
def test_molar_mass_and_fluorine(name, mass, fluorine):
    gas = get_gas(name)
    assert gas.molar_mass_g_per_mol == pytest.approx(mass, abs=0.002)
    assert gas.fluorine_atoms == fluorine


def test_the_table_agrees_with_other_sources():
    for gas in GASES:
        assert valid_cas(gas.cas)
        assert all(find_gas(name) is gas for name in (gas.name, gas.cas, *gas.aliases))
        assert gas.gwp_key in (None, *globalwarmingpotentials.data["AR5GWP100"])
        if gas.hitran_id:
            assert isotopologues.molecule_name(gas.hitran_id) == gas.name


def test_names():
    assert same_gas("hfc 23", "CHF3")
    assert not same_gas("CO", "CO2")
    for name in ("freon", "HFC134", "HFE125", ""):
        with pytest.raises(InputError, match="unknown gas"):
            get_gas(name)
