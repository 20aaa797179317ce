"""The proof as a part of a run: its files, its words, and what it does to the certificate."""

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, changed, kernelmpc, record, write
from test_prover import BUDGET, linear

from kernelmpc.certify.proof_outcome import Proof
from kernelmpc.certify.proof_search import halves, whole
from kernelmpc.run import figure_style, proof_files
from kernelmpc.run.figure_proof import proof_figure, proved_share

# The input is too weak for a push that lasts, but random pushes never add up to that.
PUSHED = changed(
    TINY,
    plant__next__x="0.9*x + u + push",
    disturbances__push__range=[-0.3, 0.3],
    states__x={"initial": [0, 0.5], "bounds": [-5, 0.999], "margin": 0.1},
    design__max_points=1,
    verify__steps=10,
    verify__cost_gap={"absolute": 1},
)


def run(folder, data, *targets, status=0):
    said = kernelmpc(folder, "run", write(folder, data).name, *targets, "-c", "1", status=status)
    return said, folder / "results/tiny"


def test_a_proved_run_says_so_everywhere(tmp_path):
    said, results = run(tmp_path, changed(TINY, verify__proof="required"))
    proof = record(results / "certificate.json")["proof"]
    assert (proof["status"], proof["share"], proof["counterexample"]) == ("proved", 1, None)
    assert "proved to hold for ever" in said
    for text in (
        p.read_text("utf-8") for p in (results / "report.html", results / "export/tiny.h")
    ):
        assert "Proved:" in text and "statistical" in text
    pieces = np.stack(pd.read_parquet(results / "proof.parquet")["x"])
    assert (pieces.min(), pieces.max(), np.ptp(pieces, axis=1).sum()) == (1, 2, 1)
    assert (results / "figures/proof.png").exists()


def test_a_repair_that_fails_keeps_the_certificate_unless_a_proof_is_required(tmp_path):
    _, results = run(tmp_path, PUSHED, "results/tiny/export/tiny.h")
    certificate = record(results / "certificate.json")
    assert certificate["certified"] and certificate["proof"]["status"] == "refuted"
    assert certificate["proof"]["counterexample"]["unknowns"] == [0.3]
    assert "x <= 0.999 is known to break" in certificate["claim"]
    pushes = [pd.read_parquet(path)["push"] for path in results.glob("rounds/*/counterexamples.*")]
    assert any((push == 0.3).all() for table in pushes for push in table)
    header = (results / "export/tiny.h").read_text("utf-8")
    assert "Refuted:" in header and "proved" not in header.lower()

    said, _ = run(
        tmp_path, changed(PUSHED, verify__proof="required", design__max_points=0), status=1
    )
    certificate = record(results / "certificate.json")
    assert not certificate["certified"] and certificate["failure"]["requirement"] == "proof"
    assert "Not certified" in said and "verify.proof is required" in said
    assert (
        not (results / "export").exists() and not record(results / "controller.json")["certified"]
    )

    run(tmp_path, changed(PUSHED, verify__proof="off"), "results/tiny/certificate.json")
    assert record(results / "certificate.json")["proof"]["status"] == "not_applicable"
    assert not (results / "proof.parquet").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {
            "states__x__initial": [-5, 5],
            "uncertain__w__range": [0, 0.5],
            "plant__next__x": "1.25*x + u + w",
        },
        {"states__x__initial": 2},
        {"plant__next__x": "x + 0.01 + 0*u", "states__x__bounds": [-3, 8]},
        {"sensors__y": {"expr": "x", "noise": 0.1}},
    ],
)
def test_the_pieces_are_stored_and_drawn(tmp_path, changes):
    direct = linear(tmp_path, **changes).prove(BUDGET / 5)
    proof_files.write_pieces(tmp_path / "pieces", direct)
    pieces, stored = proof_files.read_pieces(tmp_path / "pieces")
    assert np.array_equal(pieces, direct.pieces)
    figure_style.save(
        proof_figure(stored, pieces, None, {}, 3.5, None), [tmp_path / "proof.png"], 50
    )


def test_the_figure_shades_the_proved_volume():
    rng, pieces = np.random.default_rng(0), whole(3)
    for _ in range(11):
        pieces = halves(pieces, rng.choice([0, 0, 0, 1, 2], len(pieces)))
    pieces = pieces[pieces[:, 0, 1] + pieces[:, 2, 1] <= 1]
    image = proved_share(pieces)
    assert image.mean() == pytest.approx(np.ptp(pieces, axis=2).prod(1).sum())
    assert image[:, 0].mean() > image[:, -1].mean() == 0

    proof = Proof(
        "undecided", "why", 0.4, axes=dict.fromkeys(["$a", "b", "c"], (0, 1)), pieces=pieces
    )
    figure = proof_figure(
        proof.record(), pieces, dict.fromkeys(proof.axes, 1), {}, 3.5, ["c", "$a"]
    )
    assert figure.axes[0].get_xlabel() == "c" and "40 %" in figure.axes[0].get_title()


@pytest.mark.parametrize("axes", [{}, {"a": (0, 1), "b": (0, 1)}])
def test_a_figure_with_nothing_to_shade_gives_the_reason(axes):
    proof = Proof("undecided", "$a never rests", axes=axes).record()
    (ax,) = proof_figure(proof, np.zeros((0, len(axes), 2)), None, {}, 3.5, None).axes
    assert [text.get_text() for text in ax.texts] == [r"\$a never rests"] and not ax.axison
