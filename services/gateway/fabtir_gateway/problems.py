"""Every failure becomes an RFC 9457 problem whose `detail` names the cause."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from fabtir.bodies import Problem
from fabtir.errors import ConflictError, InputError, NotFoundError, UnavailableError
from fabtir.runtime.retry import DATABASE_ERRORS, cause_of, is_passing, sql_state

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_CONTENT = {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}
# For the OpenAPI document.
RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "Refused", "content": _CONTENT},
    "5XX": {"description": "The database or a service is away", "content": _CONTENT},
}
STATEMENT_TIMED_OUT = "57014"  # PostgreSQL's query_canceled

# The first that matches counts, so a subclass stands before its base.
_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422, UnavailableError: 503}
_RETRY_SOON = {"Retry-After": "2"}
_PLAINER_WORDS = {"missing": "is required", "extra_forbidden": "is not known here"}

# A refusal repeats what the caller sent, so these keep it short.
_MAX_CAUSES = 5
_MAX_VALUE_LENGTH = 80
_MAX_PLACE_LENGTH = 200


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    """The response for a failure."""
    printable = detail.encode(errors="replace").decode()  # JSON input can hold lone surrogates
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=printable)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def add_handlers(app: FastAPI) -> None:
    """Make the application answer every exception with a problem."""
    for kind in (HTTPException, RequestValidationError, *_STATUSES, *DATABASE_ERRORS, Exception):
        app.add_exception_handler(kind, _answer)


async def _answer(request: HTTPConnection, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        return problem(error.status_code, str(error.detail), error.headers)
    if isinstance(error, RequestValidationError):
        return problem(422, "; ".join(map(_cause, error.errors()[:_MAX_CAUSES])))
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return problem(status, str(error), _RETRY_SOON if status == 503 else None)
    if sql_state(error) == STATEMENT_TIMED_OUT:
        return problem(422, "the search took too long; give a point, or a shorter range")
    if is_passing(error):
        log.warning("could not answer %s: %s", request.url.path, cause_of(error))
        detail = "the database or the disk is not available; try again shortly"
        return problem(503, detail, _RETRY_SOON)
    if isinstance(error, DATABASE_ERRORS):  # the server logs any other by itself
        log.error("failed on %s", request.url.path, exc_info=error)
    return problem(500, "the gateway failed; its log has the cause")


def _cause(mistake: Mapping[str, Any]) -> str:
    """One of pydantic's errors, as `query.limit = '0': must be greater than or equal to 1`."""
    place = ".".join(str(part) for part in mistake["loc"])[:_MAX_PLACE_LENGTH]
    value = mistake.get("input")
    if isinstance(value, str | int | float):
        place += f" = {repr(value)[:_MAX_VALUE_LENGTH]}"
    message = str(mistake["msg"]).removeprefix("Value error, ").replace("Input should", "must")
    return f"{place}: {_PLAINER_WORDS.get(mistake['type'], message)}"
