"""What the notebooks share: the benchmark problems, small figures, and tables."""

import sys
from pathlib import Path

from IPython.display import Markdown, display
from matplotlib import pyplot

import reljax as rj

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # for `benchmarks`


def case(name):
    return rj.load(next(ROOT.glob(f"benchmarks/*/{name}.toml")))


def show(result):
    result.plot().set_dpi(70)
    pyplot.show()


def table(header, rows):
    cells = [[f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    display(
        Markdown("\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *cells]))
    )
