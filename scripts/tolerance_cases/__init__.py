"""The cases of scripts/benchmark_tolerance.py. No reference comes from the package's solver."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
