"""What `recipes.toml` holds: where spectra are, and how each gas is fitted and checked."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fabtir.text.wording import one_of

RECIPES = Path(__file__).with_name("recipes.toml")
Region = tuple[float, float]  # in cm⁻¹


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Source(_Table):
    """One laboratory's spectra. A recipe names one of them as `SOURCE/FILE`."""

    folder: str  # within the data's
    uncertainty: float = Field(gt=0, le=1)  # of their scale
    stated: dict[str, Any] = {}  # fields of `Metadata` that all of its files lack
    files: dict[str, dict[str, Any]] = {}  # the same for single files
    crop: dict[str, Region] = {}  # for text files of which only a part has an even axis


class Refine(_Table):
    """Adjust some of the entry's constants to spectra."""

    refine: tuple[str, ...] = Field(min_length=1)  # patterns, such as "states/nu3/*"
    spectra: tuple[str, ...] = Field(min_length=1)
    region: Region
    # The fit is repeated at each of these blurs, so that lines are drawn in from afar.
    blurs_per_cm: tuple[float, ...] = (0.08,)


class AddContours(_Table):
    """Add contours for what the entry leaves unexplained in one spectrum."""

    contours: str
    region: Region = (600, 4000)
    most_branches: int = Field(30, ge=1, le=100)
    least_width_per_cm: float = Field(0.12, ge=0.01)
    hot: bool = False  # hot bands, which gain with heat


class Balance(_Table):
    """Scale the widths, and the areas of some bands, so that they read one spectrum evenly."""

    balance: str
    bands: tuple[str, ...] = Field(min_length=1)  # patterns of their names
    region: Region


class Trial(_Table):
    """Read spectra of a known gas with the entry, in each of some regions."""

    spectra: tuple[str, ...] = Field(min_length=1)
    regions: tuple[Region, ...] = Field(min_length=1)


class Recipe(_Table):
    """One gas. With no steps, its entry is only checked."""

    steps: tuple[Refine | AddContours | Balance, ...] = ()
    checks: tuple[Trial, ...] = Field(min_length=1)
    started_from: tuple[str, ...] = ()  # sources behind the constants that no step changes
    least_uncertainty: float = Field(0, ge=0, le=1)

    @property
    def fitted_sources(self) -> set[str]:
        """The sources that are not independent of the entry."""
        sources = set(self.started_from)
        for step in self.steps:
            if isinstance(step, Refine):
                sources.update(map(source_of, step.spectra))
            else:
                sources.add(source_of(step.balance if isinstance(step, Balance) else step.contours))
        return sources


class Recipes(_Table):
    """The whole file."""

    sources: dict[str, Source]
    gases: dict[str, Recipe]

    def source(self, spectrum: str) -> Source:
        name = source_of(spectrum)
        if name not in self.sources:
            raise InputError(f"{spectrum}: no such source; {one_of(name, list(self.sources))}")
        return self.sources[name]

    def read(self, spectrum: str, data: Path) -> ReferenceFile:
        """The file that `SOURCE/FILE` names, with what the recipes state about it."""
        source = self.source(spectrum)
        _, _, name = spectrum.partition("/")
        stated = source.stated | source.files.get(name, {})
        file = ReferenceFile.read(data / source.folder / name, **stated)
        if name not in source.crop:
            return file
        low, high = source.crop[name]
        rows = np.loadtxt(file.data.splitlines())
        text = "".join(f"{x} {y}\n" for x, y in rows.tolist() if low <= x <= high)
        return file.stating(data=text.encode())


def source_of(spectrum: str) -> str:
    return spectrum.partition("/")[0]


def read_recipes(path: Path = RECIPES) -> Recipes:
    return tomlfile.validate(Recipes, tomlfile.read(path), str(path))
