"""A figure with its limits and verdict, as checks and validations report it."""

from fabtir.messages.checks import Figure


def figure(
    name: str,
    value: float,
    unit: str = "",
    *,
    gas: str | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Figure:
    """Judge a value against its limits, which are inclusive. With none, it is only reported."""
    within = (low is None or low <= value) and (high is None or value <= high)
    passed = None if low is None and high is None else within
    return Figure(name=name, gas=gas, value=value, unit=unit, low=low, high=high, passed=passed)


def near(
    name: str, value: float, centre: float, margin: float, unit: str = "", *, gas: str | None = None
) -> Figure:
    """Judge a value that must lie within `margin` of `centre`."""
    return figure(name, value, unit, gas=gas, low=centre - margin, high=centre + margin)
