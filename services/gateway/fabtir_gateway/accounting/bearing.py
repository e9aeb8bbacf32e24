"""Which corrections bear on a total, and which miss it since another point counts in their time."""

from collections.abc import Iterable, Iterator

from fabtir.api.corrections import Correction
from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.boundary import Stay, place_of
from fabtir_gateway.accounting.feeders import Feeders
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import GasSeries
from fabtir_gateway.accounting.tally import Tally


def series_behind(ledger: Ledger, overall: Tally) -> list[GasSeries]:
    """A total's series, and those upstream from which their outages are estimated."""
    feeders = Feeders(ledger)
    behind = list(overall.all_series)
    for series, upstream_s in zip(overall.all_series, overall.sums["upstream_s"][0], strict=True):
        if upstream_s:
            behind += feeders.upstream(series)
    return behind


def missed(ledger: Ledger, all_series: Iterable[GasSeries]) -> Iterator[tuple[Correction, str]]:
    """Corrections of another point at one place, each with the point that counts without it."""
    by_point: dict[str, list[Correction]] = {}
    for each in ledger.corrections:
        by_point.setdefault(each.point, []).append(each)
    ducting = ledger.ducting
    for series in all_series if by_point else ():
        own = by_point.get(series.point, [])
        for stay in ducting.stays_of(series):
            for rival in ducting.at(place_of(stay.point), series.gas):
                if rival.series.point == series.point:
                    continue
                for each in by_point.get(rival.series.point, ()):
                    if _counts_without(ledger, stay, rival, each, own):
                        yield each, series.point


def _counts_without(
    ledger: Ledger, stay: Stay, rival: Stay, correction: Correction, own: Iterable[Correction]
) -> bool:
    """Whether a stay counts in the time of a rival's correction, with none such of its `own`."""
    series = stay.series
    if correction.gas not in (None, series.gas):
        return False
    times = ledger.ducting.own_time(stay)
    corrected = (correction.start, correction.end)
    for limit in (corrected, rival.span, ledger.time_range, (series.first, series.last)):
        times = stretches.common(times, [limit])
    alike = stretches.union((each.start, each.end) for each in own if each.kind == correction.kind)
    return bool(stretches.without(times, alike))
