"""The CPU time and memory of each stage of a running stack, and the latency of its results."""

import asyncio
import contextlib
import time
from typing import NamedTuple

import numpy as np
import psutil

REPORT_S = 60
SAMPLE_S = 2


class Reading(NamedTuple):
    at_s: float
    results: int
    cpu_s: dict


class Meter:
    """Measures `stages`, which maps a name to its processes.

    `tally` has the count `sent`, and the list `latencies`.
    """

    def __init__(self, stages, tally):
        self._stages, self._tally = stages, tally
        self._idle_cores = dict.fromkeys([*stages, "senders"], 0.0)

    async def measure_idle(self, seconds):
        first = self._read()
        await asyncio.sleep(seconds)
        last = self._read()
        self._idle_cores = {
            name: cpu_s / (last.at_s - first.at_s) for name, cpu_s in spent(first, last).items()
        }
        print(f"idle, CPU ms a second: {listed(self._idle_cores, 1e3, 1)}", flush=True)

    async def follow(self, seconds, done=lambda: False):
        """Report each minute, and the whole, until the time is up or `done()`."""
        start = last = self._read()
        while (left_s := start.at_s + seconds - time.monotonic()) > 1 and not done():
            peaks = await self._peak_memory(min(left_s, REPORT_S), done)
            before, last = last, self._read()
            count = max(last.results - before.results, 1)
            print(f"{last.at_s - start.at_s:5.0f} s  {self._flow(before, last)}")
            print(f"         CPU ms a scan: {listed(spent(before, last), 1e3 / count, 2)}")
            print(f"         peak MB: {listed(peaks, 1e-6, 0)}", flush=True)
        cpu_s, span_s, count = (
            spent(start, last),
            last.at_s - start.at_s,
            max(last.results - start.results, 1),
        )
        above_idle_s = {name: cpu_s[name] - self._idle_cores[name] * span_s for name in cpu_s}
        print(f"in all   {self._flow(start, last)}")
        print(f"CPU ms a scan: {listed(cpu_s, 1e3 / count, 2)}")
        print(f"  above idle:  {listed(above_idle_s, 1e3 / count, 2)}", flush=True)

    async def _peak_memory(self, seconds, done):
        """Each stage's most bytes that are not files or shared buffers.

        Go's collector makes NATS's rise and fall within seconds.
        """
        peaks, end = dict.fromkeys(self._stages, 0), time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0 and not done():
            await asyncio.sleep(min(left_s, SAMPLE_S))
            for name, processes in self._stages.items():
                sizes = each(processes, psutil.Process.memory_info)
                peaks[name] = max(peaks[name], sum(size.rss - size.shared for size in sizes))
        return peaks

    def _read(self):
        cpu_s = {
            name: sum(sum(times[:4]) for times in each(processes, psutil.Process.cpu_times))
            for name, processes in self._stages.items()
        }
        return Reading(
            time.monotonic(), len(self._tally.latencies), cpu_s | {"senders": time.process_time()}
        )

    def _flow(self, first, last):
        latencies = np.array(self._tally.latencies[first.results : last.results] or [np.nan])
        median, p99, worst = np.quantile(latencies, [0.5, 0.99, 1])
        span_s = last.at_s - first.at_s
        return (
            f"{(last.results - first.results) / span_s:5.1f}/s  "
            f"waiting {self._tally.sent - last.results:5}  "
            f"cores {sum(spent(first, last).values()) / span_s:.2f}  "
            f"latency p50 {median:.2f} p99 {p99:.2f} max {worst:.2f} s, "
            f"{100 * np.mean(latencies <= 1):.2f} % within 1 s"
        )


def each(processes, question):
    """The answers of these processes and their children."""
    for parent in processes:
        for process in (parent, *parent.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):  # one of PostgreSQL's workers has ended
                yield question(process)


def spent(first, last):
    return {name: last.cpu_s[name] - first.cpu_s[name] for name in last.cpu_s}


def listed(values, scale, digits):
    return ", ".join(f"{name} {scale * value:.{digits}f}" for name, value in values.items())
