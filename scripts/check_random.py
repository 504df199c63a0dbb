"""Solve seeded random problems, and judge each against an independent answer.

Usage: . scripts/environment.sh; .venv/bin/python scripts/check_random.py --seeds 0:1000

A case passes if it is accurate, or if it warns or refuses with a true cause. Each failure is
printed with a line of Python that repeats it. The status is 1 if any case fails.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from queue import SimpleQueue

import numpy as np
from random_cases.families import FAMILIES, draw_case, family_of
from random_cases.judge import Case, Outcome, Verdict, judge
from random_cases.worker import Worker
from threadpoolctl import threadpool_limits

COLUMNS = ["cases", *(verdict.value for verdict in Verdict), "resolved", "of which warn", "seconds"]


def seed_range(text: str) -> range:
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def reproduction(case: Case, outcome: Outcome) -> str:
    """Return the program, and make it print the value that adds most to the error."""
    answer = case.answer
    if answer is None or outcome.values is None:
        return case.program
    if answer.points is None:
        return f"{case.program}; print({answer.quantity})  # Right: {answer.values}"
    worst = np.argmax(np.sqrt(answer.weights) * abs(outcome.values - answer.values))
    point = answer.points[worst].tolist()
    return f"{case.program}; print(u([{point}]))  # Right: {answer.values[worst]:.5g}"


def print_table(tallies: dict[str, Counter]) -> None:
    total = sum(tallies.values(), Counter())
    print(f"\n{'family':14}", *(f"{column:>8}" for column in COLUMNS))
    for name, tally in [*tallies.items(), ("all", total)]:
        print(f"{name:14}", *(f"{tally[column]:{max(len(column), 8)}.0f}" for column in COLUMNS))
    if total["resolved"]:
        print(f"{total['of which warn'] / total['resolved']:.1%} of the well-resolved cases warn.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--seeds", type=seed_range, nargs="+", default=[range(100)], help="A:B without B, or A"
    )
    parser.add_argument("--family", choices=FAMILIES, help="draw every seed from this family")
    parser.add_argument("--jobs", type=int, default=1, help="how many cases run at once")
    parser.add_argument("--timeout", type=float, default=60, help="the seconds for one case")
    parser.add_argument("--verbose", action="store_true", help="also print the cases that pass")
    options = parser.parse_args()
    workers = [Worker(options.timeout) for _ in range(options.jobs)]
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def attempt(seed: int) -> tuple[int, str, Case, Outcome, float]:
        start = time.perf_counter()
        family = options.family or family_of(seed)
        case = draw_case(family, seed)
        worker = idle.get()
        try:
            return seed, family, case, worker.run(case), time.perf_counter() - start
        finally:
            idle.put(worker)

    tallies: dict[str, Counter] = defaultdict(Counter)
    with threadpool_limits(1), ThreadPoolExecutor(options.jobs) as pool:
        for seed, family, case, outcome, seconds in pool.map(attempt, chain(*options.seeds)):
            verdict, reason = judge(case, outcome)
            warns = case.well_resolved and bool(outcome.warnings)
            tallies[family].update(["cases", verdict.value])
            tallies[family].update(
                {"resolved": case.well_resolved, "of which warn": warns, "seconds": seconds}
            )
            if verdict is Verdict.FAILED or options.verbose:
                kind = ", well resolved" * case.well_resolved
                print(f"{verdict.value}: {family} {seed} ({seconds:.1f} s{kind}): {reason}")
                print(f"    {reproduction(case, outcome)}", flush=True)
    for worker in workers:
        worker.close()
    print_table(tallies)
    return int(any(tally[Verdict.FAILED.value] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main())
