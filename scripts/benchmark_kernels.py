"""Time the kernels in 3D with N = 81 on one rank, and check their targets.

Run it as ``.venv/bin/python scripts/benchmark_kernels.py``. The plain FFT needs about 3 GB.
"""

import sys
import time
import timeit
from functools import partial

from gofd_mpi.parallel import memory  # Before NumPy, so that it runs on one thread.

# isort: split
import numpy as np
import scipy.fft

from gofd_mpi.api.kernel import stiffness
from gofd_mpi.lattice.kernels import KERNELS, Kernel
from gofd_mpi.lattice.kernels.published import ENTRIES

S = 0.5
SHAPE = (ENTRIES,) * 3
POINTS = 512


def plain_fft() -> np.ndarray:
    """Sample all M³ points and transform them at once."""
    squares = 4 * np.sin(np.pi * np.arange(POINTS) / POINTS) ** 2
    samples = squares[:, None, None] + squares[:, None] + squares
    samples **= S
    return scipy.fft.rfftn(samples)[:ENTRIES, :ENTRIES, :ENTRIES].real / POINTS**3


def main() -> int:
    # First, since the peak of a process never falls.
    for name in ("fft", "nufft", "modified-spectral"):
        stiffness(S, SHAPE, name, 1024)
    gigabytes = memory.peak_bytes() / 2**30

    runs = {"plain FFT": plain_fft}
    for name in KERNELS:
        runs[name] = partial(stiffness, S, SHAPE, name, Kernel(name).points_for(SHAPE) and POINTS)
    np.testing.assert_allclose(runs["fft"](), plain_fft(), rtol=0, atol=1e-13)
    # CPU time, taken in turns, so that other work on the machine disturbs the ratios less.
    timers = [timeit.Timer(run, timer=time.process_time) for run in runs.values()]
    rounds = [[timer.timeit(1) for timer in timers] for _ in range(3)]
    seconds = dict(zip(runs, np.min(rounds, axis=0), strict=True))
    print(f"s = {S}, {ENTRIES}³ entries, M = {POINTS}, least CPU time of three")
    for name, best in seconds.items():
        print(f"  {name:<18}{best:7.3f} s")

    gain = seconds["plain FFT"] / seconds["fft"]
    cost = seconds["nufft"] / seconds["fft"]
    targets = {
        f"plain FFT / fft = {gain:.1f} (at least 5)": gain >= 5,
        f"nufft / fft = {cost:.1f} (at most 3)": cost <= 3,
        f"peak memory with M = 1024: {gigabytes:.2f} GB (under 4)": gigabytes < 4,
    }
    for line, met in targets.items():
        print(f"{line}: {'met' if met else 'MISSED'}")
    return 0 if all(targets.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
