"""The true probabilities of a folder of problem files."""

import csv


def read_references(folder):
    """Name to (pf, c.o.v. of that value)."""
    with (folder / "references.csv").open(encoding="utf-8-sig", newline="") as file:
        return {
            row["name"]: (float(row["pf"]), float(row.get("pf_cov") or 0)) for row in csv.DictReader(file)
        }
