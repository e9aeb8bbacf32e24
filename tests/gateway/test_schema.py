"""Requests generated from the OpenAPI document, well formed or not, never crash the gateway."""

import asyncio
import subprocess
import sys

from fabtir_gateway.limits import RateLimiter
from tests.gateway.support import ADMIN_KEY, result


async def test_schemathesis_finds_no_server_error(api, tmp_path):
    for point in ("scrubber-in", "scrubber-out"):
        await api.store(*(result(start, 40, point=point) for start in (0, 50, 100)))
    api.gateway.rate_limiter = RateLimiter(burst=1e9)
    await api.http.get("/openapi.json")  # the first takes long, and schemathesis waits only 10 s
    # 503 is the right answer from a route whose service is not running here.
    (tmp_path / "schemathesis.toml").write_text("""
        [checks]
        enabled = false
        not_a_server_error = { enabled = true, expected-statuses = ["2xx", "4xx", "503"] }
        response_schema_conformance.enabled = true
        content_type_conformance.enabled = true

        [parameters]
        "query.point" = "scrubber-in"
    """)
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{api.url}/openapi.json",
        "--seed=1",
        "--max-examples=3",
        "--phases=examples,fuzzing",
        "--generation-database=none",
        f"--header=Authorization: Bearer {ADMIN_KEY}",
    ]

    run = await asyncio.to_thread(
        subprocess.run, command, cwd=tmp_path, capture_output=True, text=True
    )

    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
