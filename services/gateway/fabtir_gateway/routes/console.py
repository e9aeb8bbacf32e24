"""The console's files, and the API's docs page. They hold no site data, so they need no key."""

import mimetypes

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.staticfiles import StaticFiles

router = APIRouter(include_in_schema=False)

# Plotly writes its styles inline. No script may be inline, evaluated from text, or from elsewhere.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Ask each time, so that an upgrade never mixes old modules with new.
    "Cache-Control": "no-cache",
}
_OURS = StaticFiles(packages=[("fabtir_gateway", "console")])
_PLOTLY = StaticFiles(packages=[("plotly", "package_data")])

# Windows takes types from its registry, where this one is often text/plain, and browsers then
# refuse modules.
mimetypes.add_type("text/javascript", ".js")


@router.get("/")
@router.get("/docs")
async def page(request: Request) -> Response:
    return await _serve(_OURS, "index.html", request)


@router.get("/console/plotly.min.js")
async def plotly(request: Request) -> Response:
    return await _serve(_PLOTLY, "plotly.min.js", request)


@router.get("/console/{path:path}")
async def asset(request: Request, path: str) -> Response:
    if not path.isprintable():  # the file system would raise an error at a NUL
        raise HTTPException(404)
    return await _serve(_OURS, path, request)


async def _serve(files: StaticFiles, path: str, request: Request) -> Response:
    response = await files.get_response(path, request.scope)
    response.headers.update(HEADERS)
    return response
