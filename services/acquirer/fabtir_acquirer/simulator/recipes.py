"""What the simulated tools run, and what abatement makes of it.

The figures are plausible, not any real tool's.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

RecipeName = Literal["oxide-etch", "nf3-clean", "tungsten-etch", "c2f6-clean", "c3f8-clean", "idle"]
Process = Literal["etch", "clean"]

_PLASMA_OFF_S = 5  # at the start of each run, while the gases flow and leave as they came


@dataclass(frozen=True)
class RecipeStep:
    """A time of steady flows, which are in sccm: cm³ a minute at 0 °C and 1 atm."""

    seconds: float
    feed_sccm: dict[str, float] = field(default_factory=dict)
    exhaust_sccm: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    """A run's steps, and the pause after it. No step emits more fluorine than it is fed."""

    process: Process
    steps: tuple[RecipeStep, ...]
    idle_s: float

    @property
    def run_s(self) -> float:
        return sum(step.seconds for step in self.steps)


def _plasma(seconds: float, **exhaust_sccm: float) -> RecipeStep:
    """A step with the plasma on. `_recipe` gives it its feed."""
    return RecipeStep(seconds, exhaust_sccm=exhaust_sccm)


def _recipe(
    process: Process, feed_sccm: dict[str, float], *plasma: RecipeStep, idle_s: float
) -> Recipe:
    """A recipe that has one feed throughout, and starts with the plasma off."""
    steps = [RecipeStep(_PLASMA_OFF_S, feed_sccm, exhaust_sccm=feed_sccm)]
    steps += [replace(step, feed_sccm=feed_sccm) for step in plasma]
    return Recipe(process, tuple(steps), idle_s)


RECIPES: dict[RecipeName, Recipe] = {
    "oxide-etch": _recipe(
        "etch",
        {"CF4": 80, "CHF3": 40},
        _plasma(50, CF4=56, CHF3=16, C2F6=3, SiF4=18, COF2=14, HF=22, CO=16, CO2=10),
        _plasma(15, CF4=64, CHF3=20, C2F6=5, SiF4=5, COF2=16, HF=19, CO=7, CO2=3),
        idle_s=20,
    ),
    "nf3-clean": _recipe(
        "clean",
        {"NF3": 600},
        _plasma(40, NF3=24, SiF4=260, HF=110, CF4=6, N2O=5),
        _plasma(20, NF3=36, SiF4=30, HF=25, CF4=2),
        idle_s=45,
    ),
    "tungsten-etch": _recipe(
        "etch",
        {"SF6": 60, "CF4": 20},
        _plasma(45, SF6=30, CF4=15, WF6=18, SiF4=4, COF2=4, HF=6),
        _plasma(15, SF6=38, CF4=16, WF6=3, SiF4=12, COF2=3, HF=6),
        idle_s=25,
    ),
    "c2f6-clean": _recipe(
        "clean",
        {"C2F6": 300},
        _plasma(60, C2F6=180, CF4=36, SiF4=70, COF2=110, CO2=60, CO=30, HF=20),
        _plasma(25, C2F6=195, CF4=45, SiF4=8, COF2=140, CO2=20, CO=5, HF=8),
        idle_s=55,
    ),
    "c3f8-clean": _recipe(
        "clean",
        {"C3F8": 150},
        _plasma(55, C3F8=60, CF4=30, SiF4=70, COF2=120, CO2=80, CO=35, HF=20),
        _plasma(20, C3F8=66, CF4=40, SiF4=8, COF2=170, CO2=35, CO=6, HF=8),
        idle_s=50,
    ),
    "idle": Recipe("etch", steps=(), idle_s=3600),
}

# The share that a working burner and wet scrubber destroys or removes.
DESTRUCTION = {
    "CF4": 0.89,
    "C2F6": 0.98,
    "C3F8": 0.99,
    "CHF3": 0.98,
    "NF3": 0.95,
    "SF6": 0.96,
    "N2O": 0.60,
    "CO": 0.95,
    "SiF4": 0.999,
    "COF2": 0.999,
    "WF6": 0.999,
    "HF": 0.999,
}
# What a faulty sample line takes up.
REACTIVE = ("HF", "SiF4", "COF2", "WF6", "NH3", "HCl")
AIR_PPM = {"H2O": 10_000.0, "CO2": 420.0}


def _gases_in_ducts() -> tuple[str, ...]:
    gases: list[str] = []
    for recipe in RECIPES.values():
        for step in recipe.steps:
            gases += step.exhaust_sccm
    gases += AIR_PPM
    return tuple(dict.fromkeys(gases))


# Every gas that a duct can carry, in the order of the fab's vectors.
GASES = _gases_in_ducts()
