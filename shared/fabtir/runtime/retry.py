"""Tells a fault that will pass from a bug, and keeps background work going through both."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

import asyncpg
from sqlalchemy import exc

from fabtir.errors import UnavailableError
from fabtir.runtime.tasks import stop_if_cancelled

log = logging.getLogger(__name__)

DATABASE_ERRORS = (
    exc.DBAPIError,
    exc.TimeoutError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    OSError,
)
# Classes of SQLSTATE: lost connection, deadlock, no resources, shutdown, I/O.
_PASSING_STATES = ("08", "40", "53", "57", "58")

Work = Callable[[], Awaitable[object]]


def root_cause(error: BaseException) -> BaseException:
    """The driver's own error, without the statement and parameters that SQLAlchemy adds."""
    return getattr(error, "orig", None) or error


def cause_of(error: BaseException) -> str:
    """The root cause in words. Some errors, such as a timeout, bring none."""
    cause = root_cause(error)
    return str(cause) or ("timed out" if isinstance(cause, TimeoutError) else type(cause).__name__)


def sql_state(error: BaseException) -> str:
    """PostgreSQL's code for the error. It is empty if the server gave no answer."""
    return str(getattr(root_cause(error), "sqlstate", None) or "")


def is_passing(error: BaseException) -> bool:
    """Whether the error is something being away, as opposed to a bug."""
    if not isinstance(error, DATABASE_ERRORS):
        return isinstance(error, UnavailableError)
    if getattr(error, "connection_invalidated", False):
        return True
    state = sql_state(error)
    return not state or state.startswith(_PASSING_STATES)


async def insist(work: Work, pause_s: float) -> None:
    """Do `work` until it has gone through once. A fault is logged once, however long it lasts."""
    last_fault = ""
    while True:
        stop_if_cancelled()
        try:
            await work()
        except Exception as error:
            fault = cause_of(error)
            if fault != last_fault:
                trace = None if is_passing(error) else error
                log.warning("a job will try again: %s", fault, exc_info=trace)
            last_fault = fault
        else:
            return
        await asyncio.sleep(pause_s)


async def every(pause_s: float, work: Work) -> None:
    """Do `work` for ever, with this pause after each round, whether it failed or not."""
    while True:
        await insist(work, pause_s)
        await asyncio.sleep(pause_s)
