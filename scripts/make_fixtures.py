"""Write the stored files of the present formats into tests/fixtures.

Every later release must load them. Run this when a format gets a new version, and keep the files
of the older ones.
"""

from dataclasses import replace
from pathlib import Path

import gofd_mpi as gofd
from gofd_mpi.output import metadata

FOLDER = Path(__file__).parent.parent / "tests" / "fixtures"


def main() -> None:
    u = gofd.solve(gofd.shapes.disk(0.2), s=0.5, f=1.0)
    u.report = replace(u.report, hosts=["localhost"])
    u.write(FOLDER / f"solution_v{metadata.FORMAT_VERSION}.npz")
    (FOLDER / f"report_v{u.report.format_version}.json").write_text(u.report.to_json() + "\n")


if __name__ == "__main__":
    main()
