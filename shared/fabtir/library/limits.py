"""The tolerances of an audit or a comparison, and the form of its findings."""

from dataclasses import dataclass

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.spectroscopy.absorption.measured import LINEAR_ABSORBANCE


class AuditLimits(Table):
    """The tolerances by which references are audited and compared."""

    min_levels: int = Field(4, ge=1, description="the number of recorded levels that CLS needs")
    max_level_ratio: float = Field(6.0, gt=1, description="greatest ratio of adjacent levels")
    duplicate_span: float = Field(
        0.1, gt=0, lt=1, description="levels within this fraction are duplicates"
    )
    duplicate_tolerance: float = Field(
        0.05, gt=0, description="fraction by which duplicates may disagree"
    )
    max_true_absorbance: float = Field(
        LINEAR_ABSORBANCE, gt=0, description="true absorbance up to which Beer's law holds"
    )
    scale_tolerance: float = Field(
        0.1,
        gt=0,
        description=(
            "fraction by which two references may differ in scale, "
            "beyond twice a model's uncertainty"
        ),
    )
    shift_tolerance_per_cm: float = Field(
        0.1,
        gt=0,
        description="greatest shift between two references, or a tenth of the line shape's width",
    )
    max_width_ratio: float = Field(
        1.25, gt=1, description="greatest ratio of the real line shape's width to the stated"
    )
    max_residual: float = Field(
        0.2, gt=0, description="greatest misfit of two references, as a fraction of the bands"
    )


@dataclass(frozen=True)
class AuditFinding:
    """The verdict on one rule, with the figures behind it in words."""

    rule: str
    passed: bool | None  # None: a note, or a rule that cannot be judged
    detail: str
