"""The command with an accuracy, a time limit and a model."""

import csv
import json
from pathlib import Path

import pytest
from references import REFERENCE, chain

from netket_irl.cli import main, printing
from netket_irl.fitted_ci import growth
from netket_irl.selected_ci import ladder
from netket_irl.workflows import plots

AMMONIA = "N 0 0 {r}; H 0 0.94 0; H 0.83 -0.45 0; H -0.8 -0.5 0"
BACKFLOW = ["--model", "backflow", "--parameters", "700"]


@pytest.fixture(autouse=True)
def small_sets_in_a_scratch_folder(tmp_path, monkeypatch, no_whole_sectors):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ladder, "SMALLEST_SET", 100)
    monkeypatch.setattr(growth, "CHEAP_SIZE", 200)


def printed(capsys, *arguments):
    assert main(arguments) == 0
    return capsys.readouterr()


def test_an_accuracy_is_met_and_the_engine_is_named(capsys):
    command = "run", "NH3", "--accuracy", "1e-3", "--max-time", "600"
    found = json.loads(printed(capsys, *command, "--json").out)
    level = REFERENCE["NH3"]["fci"]
    assert found["accuracy_met"] and 0 < found["energy"] - level < 1e-3
    assert abs(found["fci_estimate"] - level) < 3 * found["fci_estimate_error"] < 1e-4
    assert found["model"] == "arnn" and "listed" in found["model_reason"]
    text = printed(capsys, *command, "--model", "arnn").out
    assert "arnn: asked for" in text and "accuracy of 0.001 Ha met" in text
    assert "not variational" in text and "mHa, by that estimate" in text


def test_a_missed_accuracy_is_no_failure_but_is_said(capsys):
    output = printed(capsys, "run", "NH3", "--accuracy", "1e-9", "--max-time", "1e-3")
    assert "NOT met" in output.out and "Raise max_time (--max-time)" in output.err


@pytest.mark.parametrize(
    "options, words",
    [
        (["--accuracy", "-1"], "above 0"),
        (["--model", "backflow", "--max-time", "nan"], "above 0"),
        (["--model", "backflow", "--irrep", "Ag"], "pinned irrep"),
        (["--model", "backflow", "--parameters", "5"], "n_parameters >="),
    ],
)
def test_impossible_wishes_get_one_line(options, words, capsys):
    assert main(["run", "H2", *options]) == 1
    output = capsys.readouterr()
    assert not output.out and words in output.err and output.err.count("\n") == 1


@pytest.mark.slow
def test_a_backflow_says_that_its_distance_is_unknown_and_resumes(capsys):
    command = "run", chain(6, 1.1), "--checkpoint", "saved", "--out", "run"
    output = printed(capsys, *command, *BACKFLOW, "--accuracy", "1e-3", "--steps", "9")
    assert "backflow: asked for" in output.out and "step 9/9" in output.err
    assert "UNKNOWN" in output.out and "0.001 Ha is not confirmed" in output.out
    assert "the steps ran out" in output.out and "--accuracy" not in output.out
    again = "--resume", "--steps", "20", "--json", "--compare"
    found = json.loads(printed(capsys, *command, *again).out)
    assert (found["n_steps"], found["accuracy"]) == (20, 1e-3)
    assert found["accuracy_met"] is found["fci_estimate"] is found["refined"] is None
    assert -4 * found["energy_error"] < found["energy"] - found["compare"]["fci"] < 0.02
    assert abs(found["dipole"][2]) < 4 * found["dipole_error"][2] + 0.1
    assert len(plots.read_trace("run").steps) == 21


def test_a_scan_prints_records_and_plots_the_estimate_of_fci(capsys):
    options = "--values", "0.38", "0.4", "--accuracy", "1e-3", "--compare"
    header, *lines = printed(capsys, "scan", AMMONIA, *options).out.splitlines()
    rows = json.loads(Path("scan.json").read_text())["points"]
    assert "FCI estimate" in header and len(lines) == len(rows) == 2
    for line, row in zip(lines, rows):
        assert row["accuracy_met"] and 0 < row["energy"] - row["fci"] < 1e-3
        assert abs(row["fci_estimate"] - row["fci"]) < 4 * row["fci_estimate_error"]
        assert f"{row['fci_estimate']:.8f}" in line
    table = list(csv.DictReader(Path("scan.csv").read_text().splitlines()))
    assert [row["model"] for row in table] == ["arnn"] * 2
    top, bottom = plots.scan_figure([x | {"fci": None} for x in rows], "r").axes
    assert "estimate of FCI" in top.get_legend_handles_labels()[1]
    distances = [row["energy"] - row["fci_estimate"] for row in rows]
    assert list(bottom.lines[0].get_ydata()) == distances


@pytest.mark.slow
def test_a_scan_of_backflows_claims_no_estimate(capsys):
    template = chain(5, 1.1) + "; H 0 0 {r}"
    options = "--values", "5.5", "5.6", "--steps", "8"
    text = printed(capsys, "scan", template, *options, *BACKFLOW).out
    assert text.count("distance from FCI is unknown") == 2 and "estimate" not in text
    rows = json.loads(Path("scan.json").read_text())["points"]
    assert len(plots.scan_figure(rows, "r").axes) == 1 and Path("scan.png").exists()
    estimate = {"fci_estimate": -3.2, "fci_estimate_error": 1e-4}
    rows[0] |= estimate | {"fci_estimate_trusted": True, "accuracy_met": True}
    _, listed, sampled = printing.scan_table(rows).splitlines()
    assert "-3.20000000" in listed and "unknown" in sampled
    assert len(plots.scan_figure(rows, "r").axes) == 2
