"""What corrections should make of a point's readings, summed second by second in fractions.

It shares nothing with the product. Times are whole seconds after `support.T0`, and amounts are in
ppm × seconds at 1000 slm, as `support.ppm_s` gives them for CF4.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

from tests.gateway.support import at

KINDS = ("flow", "scale", "withdraw", "idle")


@dataclass
class Sample:
    """A reading, with a wet flow or none."""

    start: int
    end: int
    ppm: dict[str, int]
    slm: int | None = 1000


@dataclass
class Order:
    """A correction. `value` is a flow in slm, or a factor."""

    kind: str
    start: int
    end: int
    value: Fraction | None = None
    gas: str | None = None

    def body(self, point):
        """What asks the gateway for it."""
        times = {"start": at(self.start).isoformat(), "end": at(self.end).isoformat()}
        body = {"kind": self.kind, "point": point, **times}
        if self.kind == "flow":
            body["flow"] = {"slm": float(self.value)}
        if self.kind == "scale":
            body |= {"factor": float(self.value), "gas": self.gas}
        return body


def random_order(rng, first, last, gases=("CF4",)):
    """A correction of any kind, somewhere between two times."""
    start, end = sorted(rng.sample(range(first, last), 2))
    kind = rng.choice(KINDS)
    if kind == "flow":
        return Order(kind, start, end, Fraction(rng.choice([0, 250, 3000])))
    if kind == "scale":
        factor = Fraction(rng.choice([1, 3, 9]), 4)
        return Order(kind, start, end, factor, rng.choice([None, *gases]))
    return Order(kind, start, min(end, start + (last - first) // 4))


@dataclass
class ExactPoint:
    """One point's readings and corrections, in the order of their coming."""

    samples: list[Sample] = field(default_factory=list)
    in_force: dict[int, Order] = field(default_factory=dict)  # by id
    _stored_before: dict[int, int] = field(default_factory=dict)  # by id: how many samples were

    def correct(self, correction_id, order):
        self.in_force[correction_id] = order
        self._stored_before[correction_id] = len(self.samples)

    def undo(self, correction_id):
        del self.in_force[correction_id]

    def standing(self):
        """The samples that no withdrawal takes."""
        return [
            sample
            for number, sample in enumerate(self.samples)
            if not any(
                order.kind == "withdraw"
                and number < self._stored_before[correction_id]
                and sample.start < order.end
                and sample.end > order.start
                for correction_id, order in self.in_force.items()
            )
        ]

    def owners(self):
        """By second, the sample that counts in it: the one that began first, or then ended so."""
        owners = {}
        for sample in sorted(self.standing(), key=lambda sample: (sample.start, sample.end)):
            for second in range(sample.start, sample.end):
                owners.setdefault(second, sample)
        return owners

    def rates(self, gas):
        """By second that was measured, its amount."""
        rates = {}
        for second, sample in self.owners().items():
            slm = sample.slm
            ppm = sample.ppm.get(gas)
            if ppm is None:
                continue
            for order in self._at(second):
                if order.kind == "flow":
                    slm = order.value
                if order.kind == "scale" and order.gas in (None, gas):
                    ppm *= order.value
            if slm is not None:
                rates[second] = Fraction(ppm * slm) / 1000
        return rates

    def estimates(self, gas):
        """By second of a gap, its amount under `local_mean`, if all lie in one UTC month."""
        rates = self.rates(gas)
        seen = [second for second, sample in self.owners().items() if gas in sample.ppm]
        if not rates:
            return {}
        estimates = {}
        for length in (3600, 86400, 31 * 86400):
            periods = defaultdict(list)
            for second in seen:
                periods[second // length].append(second)
            for seconds in periods.values():
                measured = [rates[second] for second in seconds if second in rates]
                if not measured:
                    continue
                mean = sum(measured) / len(measured)
                for second in range(min(seconds), max(seconds) + 1):
                    if second not in rates and not self.is_idle(second):
                        estimates.setdefault(second, mean)
        return estimates

    def is_idle(self, second):
        return any(order.kind == "idle" for order in self._at(second))

    def _at(self, second):
        return [order for order in self.in_force.values() if order.start <= second < order.end]


def total(by_second, start, end):
    """The sum of `rates` or `estimates` in a range."""
    return float(sum(amount for second, amount in by_second.items() if start <= second < end))
