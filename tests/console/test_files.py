"""What the gateway serves of the console. These need no browser."""

import httpx
import pytest
from fastapi import FastAPI

from fabtir_gateway.routes import console


@pytest.fixture
async def http():
    app = FastAPI(docs_url=None)
    app.include_router(console.router)
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(app), base_url="http://localhost"
    ) as client:
        yield client


@pytest.mark.parametrize("path", ["/", "/docs"])
async def test_pages_allow_only_our_own_scripts(http, path):
    response = await http.get(path)
    policy = dict(
        part.strip().split(" ", 1)
        for part in response.headers["content-security-policy"].split(";")
    )
    assert (policy["default-src"], policy["script-src"], policy["connect-src"]) == (
        "'none'",
        "'self'",
        "'self'",
    )
    assert "//" not in response.text


async def test_plotly_comes_from_its_package_and_only_once(http):
    first = await http.get("/console/plotly.min.js")
    assert "plotly.js v" in first.text[:200]
    assert first.headers["content-type"].startswith("text/javascript")
    again = await http.get(
        "/console/plotly.min.js", headers={"If-None-Match": first.headers["etag"]}
    )
    assert again.status_code == 304


@pytest.mark.parametrize("path", ["%2e%2e/auth.py", "pages", "absent.js", "a%00.js"])
async def test_nothing_but_the_consoles_files_is_served(http, path):
    assert (await http.get(f"/console/{path}")).status_code == 404
