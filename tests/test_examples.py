import math

import pytest
from launching import ROOT, run_python

#: The last number that each prints, and its relative accuracy.
EXPECTED = {
    "solve.py": (math.pi**2 / 8, 1e-2),
    "reaction.py": (4 / 3, 1e-3),
    "exterior.py": (2 / 3, 1e-4),
    "eigenvalues.py": (3.453334744, 1e-3),
    "heat.py": (1.8343, 2e-3),
    "nonlinear.py": (8, 1e-3),
}


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example_prints_its_number(name, tmp_path):
    if name == "eigenvalues.py":
        pytest.importorskip("slepc4py")
    run = run_python(ROOT / "examples" / name, ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    value, accuracy = EXPECTED[name]
    assert float(run.stdout.split()[-1]) == pytest.approx(value, rel=accuracy)
