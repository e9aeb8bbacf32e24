"""The alarm for a background that holds a gas, which every reading against it then lacks."""

from dataclasses import dataclass, field

from fabtir.site.alarms import Rule
from fabtir_gateway.alarms.samples import Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, Watches, WatchKey
from fabtir_gateway.gases import gas_name

_FLAG = "background"


@dataclass
class _Spoilt:
    """The backgrounds that were flagged for one gas, and the points whose samples used them."""

    background_ids: set[str | None] = field(default_factory=set)
    points: set[str] = field(default_factory=set)


class BackgroundAlarms:
    """One alarm for each instrument and gas. Give `observe` every sample."""

    def __init__(self, rule: Rule, watches: Watches) -> None:
        self._rule = rule
        self._watches = watches
        self._spoilt: dict[WatchKey, _Spoilt] = {}

    def observe(self, sample: Sample) -> None:
        """Raise the alarm of each gas that is flagged, and clear those that a new one has ended."""
        row = sample.row
        for gas in row.gases:
            key = WatchKey("background", row.instrument, gas)
            if _FLAG in sample.flags_of(gas):
                self._flagged(key, sample)
            elif key in self._watches.by_key and self._is_renewed(key, sample):
                self._watches.good(key, self._rule, sample.when)

    def _flagged(self, key: WatchKey, sample: Sample) -> None:
        watch = self._watches.by_key.get(key)
        is_new = watch is None or not (watch.standing or watch.held_s)
        if is_new or key not in self._spoilt:
            self._spoilt[key] = _Spoilt()
        self._spoilt[key].background_ids.add(sample.row.background_id)
        self._spoilt[key].points.add(sample.row.point)
        self._watches.bad(key, self._rule, sample.when, _evidence(key.rule, sample))

    def _is_renewed(self, key: WatchKey, sample: Sample) -> bool:
        """Whether a sample without the flag shows that the background has been replaced.

        The flag also goes while the reading dwarfs what the background holds. And a point that
        never had it may be read in another cell, against another background.
        """
        is_clean = _held_ppm(key.rule, sample) is None
        spoilt = self._spoilt.get(key)
        if spoilt is None:  # the alarm is from before this gateway's turn
            return is_clean
        is_another = sample.row.background_id not in spoilt.background_ids
        return sample.row.point in spoilt.points and (is_clean or is_another)


def _held_ppm(gas: str, sample: Sample) -> float | None:
    """How much of a gas the sample's background holds. The method may spell the gas otherwise."""
    for name, ppm in sample.row.diagnostics.items():
        spelling = name.removeprefix("background_").removesuffix("_ppm")
        if name == f"background_{spelling}_ppm" and gas_name(spelling) == gas:
            return ppm
    return None


def _evidence(gas: str, sample: Sample) -> AlarmEvidence:
    ppm = _held_ppm(gas, sample)
    held = gas if ppm is None else f"about {ppm:.3g} ppm of {gas}"
    message = (
        f"the background of {sample.row.instrument} holds {held}, so every reading is that much "
        "too low; purge the cell and take another background"
    )
    return AlarmEvidence(message, gas, value=ppm, unit="ppm", **sample.source)
