"""Helpers for tests that run services against the real servers."""

import asyncio
import contextlib
import inspect
import os
import shutil
import time

import pytest


async def eventually(probe, timeout_s=180.0):
    """Poll `probe` (plain or async) until it returns something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while True:
        value = probe()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        assert time.monotonic() < deadline, f"still {value!r} after {timeout_s} s"
        await asyncio.sleep(0.05)


@contextlib.asynccontextmanager
async def running(*coroutines):
    """Run never-ending coroutines beside the test. One that fails, fails the test."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in coroutines]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


def give_up(reason):
    """Skip for want of data or a program, unless everything is required, as in CI."""
    (pytest.fail if os.environ.get("FABTIR_TEST_REQUIRE_ALL") else pytest.skip)(reason)


def require_program(name):
    return shutil.which(name) or give_up(f"this test needs {name}, which is not on PATH")
