"""The unit of every speed figure: one 65,536-point float32 real FFT, in CPU time on one thread.

Import this before numpy, so that the products run on one thread too.
"""

import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy import fft

_SIGNAL = np.random.default_rng(0).standard_normal(65536, dtype=np.float32)


def cpu_seconds(work):
    start = time.thread_time()
    work()
    return time.thread_time() - start


def unit_seconds(repeats=20):
    return min(cpu_seconds(lambda: fft.rfft(_SIGNAL)) for _ in range(repeats))


def in_units(work, rounds=15):
    """The best time of `work()` over the best of the unit, timed in turns. Other load only ever adds time."""
    work()
    times = [(cpu_seconds(work), unit_seconds()) for _ in range(rounds)]
    return min(ours for ours, _ in times) / min(unit for _, unit in times)
