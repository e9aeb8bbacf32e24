"""The option and the stored timeline that the drivers of files and of rows have in common."""

from datetime import datetime, timedelta

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.timing.timeline import Timeline
from fabtir_acquirer.driver import Context

TIMELINE_KEY = "timeline"


class Cadence(Table):
    """The option that says how often the vendor's software measures."""

    interval_s: float | None = Field(
        default=None,
        ge=0.01,
        le=43_200,
        description=(
            "How often the vendor's software writes a file or a row. If left out, it is learnt "
            "from their times."
        ),
    )


def horizon(context: Context) -> datetime:
    """The latest time that the gateway would take now."""
    return context.clock.now() + timedelta(seconds=context.site.accounting.max_clock_lead_s)


def recall_timeline(cadence: Cadence, context: Context) -> Timeline:
    """The instrument's timeline, as it was last remembered."""
    timeline = Timeline(cadence.interval_s, context.recall(TIMELINE_KEY))
    timeline.forget_after(horizon(context))  # 0.1.0 kept the time of what the gateway refused
    return timeline
