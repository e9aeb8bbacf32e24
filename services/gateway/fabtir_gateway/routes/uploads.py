"""For routes whose body is a file."""

from typing import Any

from fastapi import HTTPException, Request

from fabtir.messages.library import MAX_IMPORT_BYTES

# For `openapi_extra`, as FastAPI cannot tell that such a route has a body.
FILE_BODY: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}


async def uploaded_file(request: Request) -> bytes:
    """The request's body. One that is too large is refused, unread if it states its length."""
    too_large = HTTPException(
        413, f"the file is larger than the limit of {MAX_IMPORT_BYTES // 2**20} MiB"
    )
    stated = request.headers.get("content-length", "")
    if stated.isdecimal() and int(stated) > MAX_IMPORT_BYTES:
        raise too_large
    body = await request.body()
    if len(body) > MAX_IMPORT_BYTES:
        raise too_large
    return body
