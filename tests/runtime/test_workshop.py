"""Work in a process of its own: what comes back, and when that process ends."""

import asyncio
import logging
import os
import subprocess
import sys
import time
from operator import mul

import psutil
import pytest

from fabtir.errors import InputError, NotFoundError
from fabtir.runtime import workshop
from fabtir.runtime.workbench import ask_parent
from fabtir.runtime.workshop import Workshop
from tests.support import eventually

FOR_EVER_S = 3600


@pytest.fixture
def shop():
    return Workshop(FOR_EVER_S)


async def test_one_process_gives_values_errors_questions_and_warnings(shop, caplog):
    async def supply(question):
        if question != "known":
            raise NotFoundError(f"no {question}")
        return 42

    pid = await shop.run(os.getpid)
    assert pid != os.getpid()
    assert await shop.run(ask_parent, "known", supply=supply) == 42
    with pytest.raises(NotFoundError, match="no other"):
        await shop.run(ask_parent, "other", supply=supply)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        await shop.run(divmod, 1, 0)
    with pytest.raises(InputError, match="MiB of memory"):
        await shop.run(bytearray, 2**60)
    await shop.run(print, "a stray line")
    await shop.run(logging.warning, "100% sure")
    assert "100% sure" in caplog.messages
    assert await shop.run(os.getpid) == pid


async def test_work_past_its_time_is_ended_and_told_the_limit(shop):
    pid = await shop.run(os.getpid)
    await Workshop(0.2).run(time.sleep, 0.5)  # waiting, as for a busy core, does not count
    with pytest.raises(InputError, match=r"its limit of 0\.2 s of CPU time"):
        await Workshop(0.2).run(exec, "while True: pass")
    assert not psutil.pid_exists(pid)


async def test_work_past_its_memory_is_ended_and_told_the_limit(shop, monkeypatch):
    workshop.end_idle()  # an earlier test's caches would count
    pid = await shop.run(os.getpid)
    monkeypatch.setattr(workshop, "MEMORY_LIMIT_MIB", 300)
    assert await shop.run(mul, 6, 7) == 42
    with pytest.raises(InputError, match="its limit of 300 MiB of memory"):
        await shop.run(exec, f"import time; held = b'x' * 2**20 * 300; time.sleep({FOR_EVER_S})")
    assert not psutil.pid_exists(pid)


async def test_a_process_that_dies_fails_only_its_own_work(shop):
    with pytest.raises(RuntimeError, match="ended before it had an answer"):
        await shop.run(os._exit, 1)
    assert await shop.run(mul, 6, 7) == 42


async def test_an_idle_process_ends(shop, monkeypatch):
    monkeypatch.setattr(workshop, "_IDLE_S", 0)
    pid = await shop.run(os.getpid)
    await eventually(lambda: not psutil.pid_exists(pid))


async def test_busy_work_ends_when_its_service_is_killed():
    work = "import os; print(os.getpid(), flush=True)\nwhile True: pass"
    service = (
        "import asyncio; from fabtir.runtime.workshop import Workshop\n"
        f"asyncio.run(Workshop({FOR_EVER_S}).run(exec, {work!r}))"
    )
    with subprocess.Popen([sys.executable, "-c", service], stderr=subprocess.PIPE) as parent:
        assert int(await asyncio.to_thread(parent.stderr.readline)) != parent.pid
        parent.kill()
        await asyncio.to_thread(parent.stderr.read)  # until nobody holds the pipe
