"""Files as each release stored them. Add a folder for a new format, and never edit an old one."""

import hashlib

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, record

import kernelmpc
from kernelmpc.core.tables import read_table
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.terminal_stored import read_terminal
from kernelmpc.run.artifacts import read_boxes, read_cases, read_runs
from kernelmpc.run.summary import summary_lines

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture(params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def folder(request):
    return request.param


def arguments(folder):
    return record(folder / "certificate.json")["arguments"]


def test_the_controller_gives_its_stored_inputs(folder):
    controller = kernelmpc.load(folder / "controller.json")
    vectors = pd.read_csv(next(folder.glob("*_vectors.csv")))
    assert list(controller.arguments) == arguments(folder)
    assert controller.points == record(folder / "certificate.json")["points"]
    np.testing.assert_allclose(
        controller(vectors[arguments(folder)]), vectors[list(controller.inputs)], atol=1e-12
    )


@pytest.mark.parametrize("name", ["format_2_sensors", "format_3_sensors"])
def test_the_estimator_gives_its_stored_inputs(name):
    running = kernelmpc.load(FIXTURES / name / "controller.json").start()
    ticks = pd.read_csv(FIXTURES / name / "ticks.csv")
    inputs = [running([reading]) for reading in ticks["encoder"]]
    np.testing.assert_allclose(inputs, ticks[["a", "b"]], atol=1e-12)


def test_the_certificate_is_read_and_names_its_controller(folder):
    certificate, stored = (
        record(folder / "certificate.json"),
        (folder / "controller.json").read_bytes(),
    )
    assert certificate["hashes"]["controller"] == hashlib.sha256(stored).hexdigest()
    assert summary_lines(certificate)[0].startswith("Certified: a controller of")


def test_the_problem_file_means_what_it_meant(folder):
    problem = check(folder / "problem.yaml").problem
    stored = read_terminal(folder / "terminal.json", problem.model)
    assert problem.model.arguments == arguments(folder)
    for name in ("origin", "offset", "K", "P"):
        np.testing.assert_allclose(
            getattr(problem.terminal, name), getattr(stored, name), atol=1e-5
        )
    assert (problem.terminal.alpha or 0) == pytest.approx(stored.alpha or 0, rel=0.02)


def test_the_tables_open_whole(folder):
    starts, frame = (
        read_table(folder / "starts.parquet")[0],
        pd.read_parquet(folder / "cases.parquet"),
    )
    cases, boxes = read_cases([folder / "cases.parquet"]), read_boxes(folder / "hulls.parquet")
    states, inputs = read_runs(folder / "trajectories.parquet")
    np.testing.assert_array_equal(cases.start, frame[arguments(folder)])
    unknown = next(name for name in frame if name == "push" or name.startswith("noise of"))
    np.testing.assert_array_equal(cases.unknowns[..., 0], np.stack(frame[unknown]))
    np.testing.assert_array_equal(states[0], starts["states"])
    np.testing.assert_array_equal([boxes.low, boxes.high], [states.min(1), states.max(1)])
    certificate = record(folder / "certificate.json")
    assert inputs.shape == (certificate["steps"], len(states[0]), len(certificate["inputs"]))


def test_a_stored_predictor_gives_its_stored_inputs():
    folder = FIXTURES / "format_3_dead_time"
    running, ticks = (
        kernelmpc.load(folder / "controller.json").start(),
        pd.read_csv(folder / "ticks.csv"),
    )
    inputs = [running(row) for row in ticks[list(running.readings)].to_numpy()]
    np.testing.assert_allclose(inputs, ticks[["u"]], atol=1e-12)
