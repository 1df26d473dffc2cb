"""Files that a release wrote. They are never written again, and must keep opening."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import reljax as rj

STORED = Path(__file__).parent / "stored"


def test_a_checkpoint_of_format_1_resumes_to_the_same_count(tmp_path):
    problem = rj.load(STORED / "problem-1.toml")
    resumed = rj.monte_carlo(
        problem, samples=2e5, checkpoint=shutil.copy(STORED / "checkpoint-1.json", tmp_path)
    )
    assert resumed.pf == pytest.approx(rj.monte_carlo(problem, samples=2e5).pf, abs=1e-5)


def test_a_journal_of_format_1_spares_its_runs(tmp_path):
    journal = Path(shutil.copy(STORED / "journal-1.jsonl", tmp_path))
    problem = rj.load(STORED / "solver-1.toml", allow_commands=True).with_runner(journal=journal)
    assert rj.form(problem).beta == pytest.approx(2)
    assert journal.read_bytes() == (STORED / "journal-1.jsonl").read_bytes()


def test_a_kriging_model_of_format_1_predicts():
    x = np.linspace(0.2, 2.8, 7)
    assert rj.Kriging.load(STORED / "kriging-1.json").predict(x) == pytest.approx(np.sin(x), abs=1e-3)
