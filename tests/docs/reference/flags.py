"""The page of the flags on results, and the marks on totals."""

from fabtir.analysis import FLAGS
from fabtir.messages.flags import OF_ANALYSIS, OF_INPUT
from fabtir_gateway.runs.factors import COARSE_MEANING
from fabtir_gateway.storage.flags import POOR_FITS
from fabtir_gateway.storage.marks import MEANINGS, Mark
from tests.docs.reference.markdown import code, document, link, sentence, table


def page() -> str:
    accounting = link("`[accounting]`", "[accounting]", "site.md")
    marks = {name.lower(): MEANINGS.get(mark) for name, mark in Mark.__members__.items()}
    marks["coarse"] = COARSE_MEANING
    return document(
        "Flags and marks",
        "A *flag* says what may be wrong with one reading. It is on the whole scan, or on one gas "
        "alone. A flagged reading is suspect: it counts, and the total says so. The exceptions are "
        f"noted below, or are in `invalid_flags` and `harmless_flags` of {accounting}. "
        "A *mark* on a total says what is true of any reading in it.",
        "## Flags of the analysis",
        "A suspected fault always widens `model_sigma_ppm`. It flags a gas only where it outweighs "
        "the rest of that gas's uncertainty. Revision 1 of the analysis has no flag from "
        "`background` on. CLS is classical least squares.",
        table(("Flag", "On", "Meaning", "Raised when"), map(_of_analysis, FLAGS)),
        f"These raise the alarm `poor_fit` if they last: {code(POOR_FITS)}.",
        "## Flags of the input",
        table(
            ("Flag", "On", "Meaning"),
            ((f"`{flag}`", cause.on, sentence(cause.when)) for flag, cause in OF_INPUT.items()),
        ),
        "## Marks",
        table(("Mark", "Meaning"), ((f"`{name}`", sentence(text)) for name, text in marks.items())),
    )


def _of_analysis(flag: str) -> tuple[str, ...]:
    on, when = OF_ANALYSIS.get(flag, ("", None))
    return f"`{flag}`", on, sentence(FLAGS[flag]), sentence(when)
