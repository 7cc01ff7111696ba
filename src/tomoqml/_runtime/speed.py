"""How fast this machine is, from a few milliseconds of the work that the planner prices."""

import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from .threads import for_each


def usual_seconds(prepare: Callable[[], Callable[[], object]]) -> float:
    """Return the median time of the work that `prepare` returns, while a second core does the same."""
    times = list[float]()

    def repeat(_: int) -> None:
        work = prepare()
        for _ in range(8):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)

    for_each(repeat, range(2))
    return float(np.median(times))


@cache
def core_speed() -> float:
    """Measure the double-precision operations per second of one core, in a matrix product."""
    size = 384

    def product() -> Callable[[], object]:
        a, b, out = np.ones((3, size, size))  # touched now, as fresh memory is slow
        return partial(np.matmul, a, b, out=out)

    return 2 * size**3 / usual_seconds(product)
