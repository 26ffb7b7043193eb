"""What the benchmark's workers share. They pass the workload and its results as files in their folder."""

import functools
import json
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

MU = 3.040423398444176e-6
DURATION = 2.9
ORDER = 16
EARTH_MOON_MU = 0.01215058560962404
HALOS = 100
ARC_DAYS = 182.625


def measure(work: Callable[[], Any], repeats: int) -> tuple[Any, dict[str, float]]:
    """The result, the best time, and the first call's extra time, which is compilation."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return result, {"seconds": min(times[1:]), "compile_s": max(times[0] - min(times[1:]), 0.0)}


class Task(NamedTuple):
    """Work that is warmed up, with what is known of it apart from its time."""

    work: Callable[[], Any]
    repeats: int
    figures: dict[str, float]


def serve(prepare: Callable[[str], Task]) -> None:
    """Answer each name on standard input with the best time of a short burst, so that two sides can take turns."""
    prepare = functools.cache(prepare)
    for line in sys.stdin:
        task = prepare(line.strip())
        seconds = min(timeit.repeat(task.work, number=1, repeat=task.repeats))
        print("figures", json.dumps({"seconds": seconds} | task.figures), flush=True)
