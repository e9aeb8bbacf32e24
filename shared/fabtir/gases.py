"""The gases that fabtir knows by name: formula, CAS number, molar mass and fluorine content."""

import re
from collections import Counter
from dataclasses import dataclass

from fabtir.errors import InputError

__all__ = ["GASES", "Gas", "find_gas", "get_gas", "same_gas"]

# IUPAC's abridged standard atomic weights, g/mol.
_ATOMIC_WEIGHTS = {
    "H": 1.008, "D": 2.014, "He": 4.0026, "B": 10.81, "C": 12.011, "N": 14.007, "O": 15.999,
    "F": 18.998403, "Ne": 20.180, "Al": 26.982, "Si": 28.085, "P": 30.974, "S": 32.06, "Cl": 35.45,
    "Ar": 39.95, "Ti": 47.867, "Ga": 69.723, "Ge": 72.630, "As": 74.922, "Se": 78.971,
    "Br": 79.904, "Kr": 83.798, "Mo": 95.95, "Sn": 118.71, "I": 126.90, "Xe": 131.29, "W": 183.84,
}  # fmt: skip
_ELEMENT_AND_COUNT = re.compile(r"([A-Z][a-z]?)([1-9]\d?)?")
_ISOMER_PREFIX = re.compile(r"^[cni]-")  # cyclo, normal or iso
# The most bonds that an atom makes. An element that is not here may make up to six.
_BONDS = {"H": 1, "D": 1, "F": 1, "O": 2, "B": 3, "N": 3, "C": 4, "Si": 4, "Ge": 4}
_MOST_BONDS = 6
_MOST_ATOMS_OF_AN_ELEMENT = 3  # ozone


def _atoms(formula: str) -> Counter[str]:
    """The atoms of a plain formula such as `C2HF5`; none if it is not one."""
    parts = _ELEMENT_AND_COUNT.findall(formula)
    is_whole = "".join(element + count for element, count in parts) == formula
    if not is_whole or any(element not in _ATOMIC_WEIGHTS for element, _ in parts):
        return Counter()
    atoms: Counter[str] = Counter()
    for element, count in parts:
        atoms[element] += int(count or 1)
    return atoms


@dataclass(frozen=True)
class Gas:
    """A gas's identity. Readings and totals go by its `name`."""

    name: str
    formula: str
    cas: str | None = None
    aliases: tuple[str, ...] = ()
    gwp_key: str | None = None  # its key in the `globalwarmingpotentials` package
    hitran_id: int | None = None  # its molecule number in HITRAN's line lists

    @property
    def molar_mass_g_per_mol(self) -> float:
        atoms = _atoms(self.formula)
        mass = sum(_ATOMIC_WEIGHTS[element] * count for element, count in atoms.items())
        return round(mass, 3)

    @property
    def fluorine_atoms(self) -> int:
        return _atoms(self.formula)["F"]


def _gas(
    name: str,
    cas: str,
    aliases: str,
    gwp_key: str | None = None,
    hitran_id: int | None = None,
    formula: str | None = None,
) -> Gas:
    """A listed gas, whose name is its formula unless one is given. `; ` parts the aliases."""
    formula = formula or _ISOMER_PREFIX.sub("", name)
    return Gas(name, formula, cas, tuple(aliases.split("; ")), gwp_key, hitran_id)


# Readings are stored by name, so a name never changes. The aliases include PNNL's, but for its TFE
# and PFP: elsewhere those are tetrafluoroethylene and perfluoropropane.
GASES: tuple[Gas, ...] = (
    _gas(
        "CF4",
        "75-73-0",
        "tetrafluoromethane; carbon tetrafluoride; PFC-14; CFC-14; R-14; F14",
        gwp_key="CF4",
        hitran_id=42,
    ),
    _gas("C2F6", "76-16-4", "hexafluoroethane; perfluoroethane; PFC-116; R-116; F116", "C2F6"),
    _gas("C3F8", "76-19-7", "octafluoropropane; perfluoropropane; PFC-218; R-218; F218", "C3F8"),
    _gas(
        "c-C4F8",
        "115-25-3",
        "octafluorocyclobutane; perfluorocyclobutane; C4F8; PFC-318; RC-318; FC-318; F318",
        gwp_key="cC4F8",
    ),
    _gas("C4F10", "355-25-9", "decafluorobutane; perfluorobutane", "C4F10"),
    _gas("C5F12", "678-26-2", "dodecafluoropentane; perfluoropentane; n-C5F12", "C5F12"),
    _gas("C6F14", "355-42-0", "tetradecafluorohexane; perfluorohexane", "C6F14"),
    _gas("C4F6", "685-63-2", "hexafluoro-1,3-butadiene; hexafluorobutadiene"),
    _gas("c-C5F8", "559-40-0", "octafluorocyclopentene; C5F8"),
    _gas("c-C4F8O", "773-14-8", "octafluorotetrahydrofuran; C4F8O"),
    _gas("C2F4", "116-14-3", "tetrafluoroethylene; tetrafluoroethene"),
    _gas(
        "C3F6",
        "116-15-4",
        "hexafluoropropene; hexafluoropropylene; perfluoropropene; HFP; PFC-1216; R-1216",
    ),
    _gas("i-C4F8", "382-21-8", "perfluoroisobutylene; perfluoroisobutene; PFIB"),
    _gas("CHF3", "75-46-7", "trifluoromethane; fluoroform; HFC-23; R-23; F23", "HFC23"),
    _gas("CH2F2", "75-10-5", "difluoromethane; HFC-32; R-32; F32", "HFC32"),
    _gas("CH3F", "593-53-3", "fluoromethane; methyl fluoride; HFC-41; R-41; F41", "HFC41", 51),
    _gas("C2HF5", "354-33-6", "pentafluoroethane; HFC-125; R-125; F125; CHF2CF3", "HFC125"),
    _gas(
        "CH2FCF3",
        "811-97-2",
        "1,1,1,2-tetrafluoroethane; HFC-134a; R-134a; F134a; CFH2CF3",
        gwp_key="HFC134a",
    ),
    _gas(
        "HFC-227ea",
        "431-89-0",
        "1,1,1,2,3,3,3-heptafluoropropane; R-227ea; CF3CHFCF3",
        gwp_key="HFC227ea",
        formula="C3HF7",
    ),
    _gas("CF3CH2OH", "75-89-8", "2,2,2-trifluoroethanol; trifluoroethanol"),
    _gas("NF3", "7783-54-2", "nitrogen trifluoride", "NF3", 55),
    _gas("SF6", "2551-62-4", "sulfur hexafluoride; sulphur hexafluoride", "SF6", 30),
    _gas(
        "CF3SF5",
        "373-80-8",
        "trifluoromethyl sulfur pentafluoride; pentafluorosulfur methyltrifluoride; SF5CF3",
        gwp_key="SF5CF3",
    ),
    _gas("SO2F2", "2699-79-8", "sulfuryl fluoride", "SO2F2"),
    _gas("SOF2", "7783-42-8", "thionyl fluoride"),
    _gas("SiF4", "7783-61-1", "silicon tetrafluoride; tetrafluorosilane"),
    _gas("COF2", "353-50-4", "carbonyl fluoride; CF2O", hitran_id=29),
    _gas("WF6", "7783-82-6", "tungsten hexafluoride"),
    _gas("BF3", "7637-07-2", "boron trifluoride"),
    _gas("ClF3", "7790-91-2", "chlorine trifluoride"),
    _gas("OF2", "7783-41-7", "oxygen difluoride"),
    _gas("F2", "7782-41-4", "fluorine"),
    _gas("HF", "7664-39-3", "hydrogen fluoride", hitran_id=14),
    _gas("HCl", "7647-01-0", "hydrogen chloride", hitran_id=15),
    _gas("HBr", "10035-10-6", "hydrogen bromide", hitran_id=16),
    _gas("HCN", "74-90-8", "hydrogen cyanide", hitran_id=23),
    _gas("BCl3", "10294-34-5", "boron trichloride"),
    _gas("SiCl4", "10026-04-7", "silicon tetrachloride"),
    _gas("SiH4", "7803-62-5", "silane"),
    _gas("GeH4", "7782-65-2", "germane", hitran_id=52),
    _gas("PH3", "7803-51-2", "phosphine", hitran_id=28),
    _gas("AsH3", "7784-42-1", "arsine"),
    _gas("B2H6", "19287-45-7", "diborane"),
    _gas("HDO", "14940-63-7", "semiheavy water"),
    _gas("H2O", "7732-18-5", "water; water vapour; water vapor", hitran_id=1),
    _gas("CO2", "124-38-9", "carbon dioxide", hitran_id=2),
    _gas("O3", "10028-15-6", "ozone", hitran_id=3),
    _gas("N2O", "10024-97-2", "nitrous oxide; dinitrogen monoxide", "N2O", 4),
    _gas("CO", "630-08-0", "carbon monoxide", hitran_id=5),
    _gas("CH4", "74-82-8", "methane", "CH4", 6),
    _gas("NO", "10102-43-9", "nitric oxide", hitran_id=8),
    _gas("SO2", "7446-09-5", "sulfur dioxide; sulphur dioxide", hitran_id=9),
    _gas("NO2", "10102-44-0", "nitrogen dioxide", hitran_id=10),
    _gas("NH3", "7664-41-7", "ammonia", hitran_id=11),
    _gas("HNO3", "7697-37-2", "nitric acid", hitran_id=12),
    _gas("OCS", "463-58-1", "carbonyl sulfide; COS", hitran_id=19),
    _gas("H2CO", "50-00-0", "formaldehyde; HCHO; CH2O", hitran_id=20),
    _gas("C2H2", "74-86-2", "acetylene; ethyne", hitran_id=26),
    _gas("C2H6", "74-84-0", "ethane", hitran_id=27),
    _gas("H2S", "7783-06-4", "hydrogen sulfide", hitran_id=31),
    _gas("C2H4", "74-85-1", "ethylene; ethene", hitran_id=38),
    _gas("CH3OH", "67-56-1", "methanol; MeOH", hitran_id=39),
    _gas("isopropanol", "67-63-0", "2-propanol; isopropyl alcohol; IPA", formula="C3H8O"),
    _gas("COCl2", "75-44-5", "phosgene", hitran_id=49),
)


def _key(name: str) -> str:
    plain = re.sub(r"[\s_,-]", "", name).casefold()
    return re.sub(r"^freon(?=c?\d)", "f", plain)  # Freon-218 is F218


def _by_key() -> dict[str, Gas]:
    gases = {}
    for gas in GASES:
        for name in filter(None, (gas.name, gas.cas, *gas.aliases)):
            gases[_key(name)] = gas
    return gases


_BY_KEY = _by_key()


def find_gas(name: str) -> Gas | None:
    """The listed gas with this name, alias or CAS number. Case, spaces and hyphens are ignored."""
    return _BY_KEY.get(_key(name))


def get_gas(name: str) -> Gas:
    """A listed gas, or else one made from a plain formula such as `C3HF7`."""
    if gas := find_gas(name):
        return gas
    formula = _ISOMER_PREFIX.sub("", name)
    if not _atoms(formula):
        raise InputError(
            f"unknown gas {name!r}: use a listed name (such as CF4 or HFC-23), its CAS number, "
            "or a plain formula (such as C3HF7)"
        )
    return Gas(name, formula)


def could_be_gas(name: str) -> bool:
    """Whether the name is listed, or is a formula whose atoms could make a molecule.

    `C3HF7` could. A slip such as `CF44`, `CF3` or `N20` could not, nor a word such as `PFC`.
    """
    if find_gas(name):
        return True
    atoms = _atoms(_ISOMER_PREFIX.sub("", name))
    if len(atoms) <= 1:
        return 0 < atoms.total() <= _MOST_ATOMS_OF_AN_ELEMENT
    bond_ends = sum(_BONDS.get(element, _MOST_BONDS) * count for element, count in atoms.items())
    holds_together = bond_ends >= 2 * (atoms.total() - 1)
    has_loose_end = bond_ends % 2 == 1 and atoms.keys() <= _BONDS.keys()
    is_word = name.isalpha() and name.isupper() and len(atoms) > 2
    return holds_together and not has_loose_end and not is_word


def same_gas(first: str, second: str) -> bool:
    """Whether two names, listed or not, stand for one gas."""
    return (find_gas(first) or _key(first)) == (find_gas(second) or _key(second))
