"""What the author of a correction should know of it, in words."""

from collections.abc import Iterator

from fabtir.adjustments import FullCorrection
from fabtir.api.corrections import Correction
from fabtir.text.wording import duration
from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.notes import NOT_IDLE
from fabtir_gateway.corrections.effects import State
from fabtir_gateway.storage.withdrawals import Survey

_MAX_NAMED = 8  # a note names the newest, so that it stays one sentence
_OVERLAPS = {
    "flow": "Its flows take the place of those of correction",
    "scale": "Its factor multiplies that of correction",
}


def notes_on(
    new: FullCorrection, others: list[Correction], found: Survey | None, before: State, after: State
) -> Iterator[str]:
    """`others` are the point's earlier corrections in its range, and `found` what it withdraws."""
    correction = new.correction
    kind = correction.kind
    total = after.in_range.total
    if kind in ("flow", "scale"):
        yield from _on_values(new, others, before, after)
    if kind == "idle":
        yield from (note for note in after.in_range.notes if note.startswith(NOT_IDLE))
    if kind == "idle" and total.measured_s:
        yield (
            f"Readings cover {duration(total.measured_s)} of this time, and still count as "
            "measured. If they are wrong, withdraw them."
        )
    if kind == "withdraw" and found:
        if found.readings:
            yield f"Readings withdrawn: {found.readings:,}. Any that come later will count."
        yield (
            "Their files or rows are taken again if they are copied in anew, or after "
            "`fabtir correct retake`. Remove any that do not belong there."
        )
    elif correction.end > correction.made_at and kind != "undo":
        yield "It ends in the future, so it will apply to what comes until then too."
    if kind == "undo" and found:
        yield (
            "Readings whose input was taken again stay out. Rows whose times were edited in their "
            "table cannot be known as the same, and would count twice."
        )
    if total.estimated_kg and kind == "withdraw":
        yield "The time that they leave is estimated. If nothing ran then, mark it as idle."


def on_untold(instruments: list[str]) -> Iterator[str]:
    """A note on the acquirers that have not heard of a withdrawal, or of its undoing."""
    if instruments:
        yield f"The acquirer of {', '.join(instruments)} does not answer, and is told once it does."


def _on_values(
    new: FullCorrection, others: list[Correction], before: State, after: State
) -> Iterator[str]:
    correction = new.correction
    if not (before.in_range.total.measured_s or after.in_range.total.measured_s):
        yield "No reading counts in this range, so it changes nothing unless some come later."
    overlapped = [
        str(other.id)
        for other in others
        if other.kind == correction.kind and not other.undone_by
        if not (other.gas and correction.gas) or other.gas == correction.gas
    ]
    if overlapped:
        named = ", ".join(overlapped[:_MAX_NAMED])
        yield f"{_OVERLAPS[correction.kind]} {named}, where they overlap."
    if correction.kind == "flow":
        yield from _on_flows(new)
        if "basis_mismatch" in after.in_range.total.marks:
            yield (
                "The flow and some readings differ in wet or dry basis, and no water content is "
                "known, so those are suspect; set accounting.water_fraction, and correct again."
            )


def _on_flows(new: FullCorrection) -> Iterator[str]:
    correction = new.correction
    given = stretches.union((each.start, each.end) for each in new.flows)
    if left := stretches.without([(correction.start, correction.end)], given):
        yield (
            f"The table has no flow for {duration(stretches.seconds(left))} of the range, from "
            f"{left[0][0].isoformat()} on. Readings there keep the flow that they have."
        )
    lengths_s = sorted((each.end - each.start).total_seconds() for each in new.flows)
    if lengths_s[-1] > 10 * lengths_s[(len(lengths_s) - 1) // 2]:
        longest = max(new.flows, key=lambda each: each.end - each.start)
        yield (
            f"The row of {longest.start.isoformat()} holds for {duration(lengths_s[-1])}, "
            "far longer than most."
        )
