"""The examples run at a small size, and show what they say."""

import ast
import runpy
import sys

import nbformat
import numpy as np
import pytest
from scipy import stats

import star_env
from tests.helpers import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "--quick"])
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_train_and_compare(run):
    results = run("train_and_compare")["results"]
    returns = {row.name: row.mean("return") for row in results.rows}
    assert returns["causal solver"] > returns["fixed rule"] > returns["untrained"]
    assert returns["trained"] != returns["untrained"]


def test_the_notebook_is_that_program():
    notebook = nbformat.read(EXAMPLES / "train_and_compare.ipynb", 4)
    nbformat.validate(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert ast.dump(ast.parse(code)) == ast.dump(
        ast.parse((EXAMPLES / "train_and_compare.py").read_bytes())
    )


def test_own_optimiser(run):
    mine = run("own_optimiser")["results"]["mine"]
    assert mine.causal and mine.mean("feasible") > 0.9


def test_sweep_figure(run, tmp_path):
    few, many = (
        one["STAR-RIS"].mean("bound_ratio") for one in run("sweep_figure")["swept"].results
    )
    assert many < few and (tmp_path / "runs/elements/outage.pdf").read_bytes().startswith(b"%PDF")


def test_own_reward_and_channels(run):
    names = run("own_reward_and_channels")
    (results,) = names["swept"].results
    assert results["Solver"].mean("objective") > 1.5 * results["Untrained"].mean("objective")
    scenario = star_env.Scenario(rounds=3000, elements=4)
    layout = star_env.draw_layout(scenario, np.random.default_rng(0))
    size = (
        np.abs(names["nakagami"](scenario, np.random.default_rng(0)).cascade)
        / layout.cascade[..., None]
    )
    assert stats.kstest(size[..., 2].ravel(), stats.nakagami(2).cdf).pvalue > 0.01
    assert np.corrcoef(size[..., 1].ravel() ** 2, size[..., 2].ravel() ** 2)[0, 1] == pytest.approx(
        0.49, abs=0.03
    )


def test_own_algorithm(run, tmp_path):
    (row,) = run("own_algorithm")["entry"].played["surface"].rows
    assert (row.control, row.training["steps"]) == ("mix", 160)
    assert (tmp_path / "runs/ddpg-elements/bound_ratio.pdf").read_bytes().startswith(b"%PDF")


def test_lagrangian_ppo(run, capsys):
    results = run("lagrangian_ppo")["results"]
    assert results["Lagrangian PPO"].mean("qos_cost") < results["untrained"].mean("qos_cost")
    assert "bound ratio" in capsys.readouterr().out


def test_time_switching(run):
    rows = run("time_switching")["rows"]
    assert rows["time switching"].mean("feasible") == 1
    assert 0.4 < rows["time switching"].mean("share") <= 0.5
    assert rows["time switching"].mean("return") < rows["mode switching"].mean("return")
