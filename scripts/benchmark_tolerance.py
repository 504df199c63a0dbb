"""The true errors that `tol` leaves, against closed forms and the hp oracle.

Usage: . scripts/environment.sh; .venv/bin/python scripts/benchmark_tolerance.py [FAMILY...]

It needs Gmsh. The cases of each family fall in turn to the half "fit", on which the estimate's
margin was chosen, and to the half "check". If GOFD_REFERENCES names a folder, the oracle's
solutions are kept there. The status is 1 if an error exceeds its tolerance with no warning.
"""

import argparse
import statistics
import sys
import warnings

from tolerance_cases import balls, boxes, curved, hidden

import gofd_mpi as gofd

FAMILIES = {
    "smooth": balls.smooth,
    "jumps": balls.jumps,
    "peaks": balls.peaks,
    "curved": curved.cases,
    "hidden": hidden.cases,
    "ball-eigenvalues": balls.eigenvalues,
    "corners": boxes.corners,
    "gaps": boxes.gaps,
    "layers": boxes.layers,
    "solids": boxes.solids,
    "box-eigenvalues": boxes.eigenvalues,
}
HALVES = ("fit", "check")


def ratio_of(case):
    """Run a case and print its row. Return error / tol, or None if there is a warning."""
    error, report = case.run()
    estimate = report.estimated_error or float("nan")
    print(
        f"| {case.name} | {case.s} | {case.tol:g} | {report.vertices:,} | "
        f"{estimate / case.tol:.2f} | {error / case.tol:.2f} | {report.seconds['total']:.1f} |",
        *report.warnings,
        flush=True,
    )
    return None if report.warnings else error / case.tol


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--half", choices=HALVES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gofd.GofdWarning)

    worst = 0
    for half in [arguments.half] if arguments.half else HALVES:
        print("| Case | s | tol | Vertices | Estimate / tol | Error / tol | Seconds |")
        ratios = [
            ratio_of(case)
            for name in arguments.families or FAMILIES
            for case in list(FAMILIES[name]())[HALVES.index(half) :: 2]
        ]
        silent = [ratio for ratio in ratios if ratio is not None]
        worst = max(worst, *silent)
        print(
            f"{half}: {len(ratios)} cases, {len(ratios) - len(silent)} with a warning. "
            f"Error / tol: median {statistics.median(silent):.2f}, largest {max(silent):.2f}"
        )
    return worst > 1


if __name__ == "__main__":
    sys.exit(int(main()))
