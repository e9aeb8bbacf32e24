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
from fabtir.runtime.retry import DATABASE_ERRORS, is_passing, root_cause, sql_state

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {
        "description": description,
        "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    for status, description in {
        "4XX": "Refused",
        "5XX": "The database or a service is away",
    }.items()
}

_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422, UnavailableError: 503}
_TIMED_OUT = "57014"
_MAX_CAUSES = 5


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    printable = detail.encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=printable)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def add_handlers(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, *_STATUSES, *DATABASE_ERRORS, Exception):
        app.add_exception_handler(kind, _answer)


async def _answer(request: HTTPConnection, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        return problem(error.status_code, str(error.detail), error.headers)
    if isinstance(error, RequestValidationError):
        return problem(422, "; ".join(map(_cause, error.errors()[:_MAX_CAUSES])))
    if status := next(
        (status for kind, status in _STATUSES.items() if isinstance(error, kind)), None
    ):
        return problem(status, str(error), {"Retry-After": "2"} if status == 503 else None)
    if sql_state(error) == _TIMED_OUT:
        return problem(422, "the search took too long; give a point, or a shorter range")
    if is_passing(error):
        log.warning("could not answer %s: %s", request.url.path, root_cause(error))
        return problem(
            503,
            "the database or the disk is not available; try again shortly",
            {"Retry-After": "2"},
        )
    if isinstance(error, DATABASE_ERRORS):  # the server logs any other by itself
        log.error("failed on %s", request.url.path, exc_info=error)
    return problem(500, "the gateway failed; its log has the cause")


def _cause(detail: Mapping[str, Any]) -> str:
    value = detail.get("input")
    shown = f" = {repr(value)[:80]}" if isinstance(value, str | int | float) else ""
    message = str(detail["msg"]).removeprefix("Value error, ").replace("Input should", "must")
    message = {"missing": "is required", "extra_forbidden": "is not known here"}.get(
        detail["type"], message
    )
    return f"{'.'.join(map(str, detail['loc']))[:200]}{shown}: {message}"
