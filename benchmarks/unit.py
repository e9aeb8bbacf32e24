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


def in_units(*works, rounds=15):
    """The mean cost of `works`, run in random order.

    Each counts with its best time, since other load only adds.
    """
    generator, best, unit = np.random.default_rng(0), np.full(len(works), np.inf), np.inf
    for _ in range(rounds):
        unit = min(unit, unit_seconds())
        for index in generator.permutation(len(works)):
            best[index] = min(best[index], cpu_seconds(works[index]))
    return float(best.mean() / unit)
