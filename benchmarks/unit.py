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


def unit_seconds(repeats=40):
    return float(np.median([cpu_seconds(lambda: fft.rfft(_SIGNAL)) for _ in range(repeats)]))


def in_units(work, rounds=9):
    """The median cost of `work()`. The unit is timed beside each round, since the machine's speed wanders."""
    work()
    return float(np.median([cpu_seconds(work) / unit_seconds() for _ in range(rounds)]))
