"""Make docs/gallery.md and its pictures from examples/.

Usage: . scripts/environment.sh; .venv/bin/python scripts/make_gallery.py [NAME...]

It runs the examples named, or all. Each saves the picture NAME.png.
"""

import ast
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WIDTH = 1000  # A picture has at most this many pixels across.
ORDER = (
    *("solve", "exit_time", "cad_part", "point_source", "exterior", "reaction", "helmholtz"),
    *("eigenvalues", "potential_well", "heat", "allen_cahn", "fisher_kpp", "soliton", "obstacle"),
    *("apply", "own_solver"),
)
INTRODUCTION = """# Gallery

Each entry is a script in `examples/`, which runs alone or under `mpirun`. The tests check the last
number that it prints. `examples/notebook.ipynb` is a tour for Jupyter.
"""


def page():
    entries = [INTRODUCTION]
    for name in ORDER:
        source = (ROOT / "examples" / f"{name}.py").read_text("utf-8")
        module = ast.parse(source)
        title, _, text = ast.get_docstring(module).partition(".\n\n")
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        picture = f"![{title}](images/gallery/{name}.png)"
        entries.append(
            f"## {title}\n\n{text}\n\n{picture}\n\n```python\n# {name}.py\n{code}\n```\n"
        )
    return "\n".join(entries)


def draw(name):
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, ROOT / "examples" / f"{name}.py"], cwd=folder, check=True)
        picture = Image.open(Path(folder, f"{name}.png")).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH // 2 if picture.width < 1.5 * picture.height else WIDTH))
    picture.quantize(255, dither=Image.Dither.NONE).save(
        ROOT / "docs/images/gallery" / f"{name}.png", optimize=True
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ORDER:
        print(name, flush=True)
        draw(name)
    (ROOT / "docs/gallery.md").write_text(page(), "utf-8")
