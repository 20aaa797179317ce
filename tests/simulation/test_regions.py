import numpy as np
import pytest
from helpers import checked
from scipy.stats import kstest

from kernelmpc import KernelMpcError
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.cases import START
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.survey import survey

# x⁺ = 2x + u with |u| ≤ 1 keeps x ≤ 4 for 8 steps if 1 + 2⁸ (x − 1) ≤ 4.
EDGE = 1 + 3 / 2**8
DOUBLING = {
    "plant": {"dt": 1, "next": {"x": "2*x + u"}},
    "states": {"x": {"initial": [0, 4], "bounds": [-4, 4]}},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "mpc": {"horizon": 8, "terminal": "none"},
    "verify": {"steps": 10, "risk": 0.1},
}


@pytest.fixture
def reference(tmp_path):
    return Reference(Mpc(checked(tmp_path, DOUBLING).problem), 10, feasible_only=True)


def test_starts_are_uniform_in_the_feasible_part_whatever_the_batch(reference):
    starts = reference.starts(Stream(0), range(1500))
    assert 0.99 * EDGE < starts.max() <= EDGE + 1e-6
    assert kstest(starts[:, 0] / EDGE, "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(reference.starts(Stream(0), range(700, 730)), starts[700:730])


def test_a_start_from_which_the_mpc_fails_later_does_not_count(reference):
    # Beyond 1 the state runs away, and it passes 4 within the 10 steps if 1 + 2¹⁰ (x − 1) > 4.
    starts = np.array([[0.9], [1.002], [1.008], [1.1]])
    assert reference.feasible(starts).tolist() == [True, True, True, False]
    assert reference.counts(starts).tolist() == [True, True, False, False]
    counts, cases, _ = reference.run_counted(starts, np.zeros((4, 10, 0)))
    assert (counts.tolist(), len(cases)) == ([True, True, False, False], 2)


def test_a_start_at_which_the_solver_fails_counts_and_has_no_reference(reference, monkeypatch):
    solve = Mpc.solve_from

    def failing(mpc, guess, z, *rest):
        return solve(mpc, np.where(z[:, :, None] > 3, np.nan, guess), z, *rest)

    monkeypatch.setattr(Mpc, "solve_from", failing)
    starts = np.array([[0.5], [2], [3.5]])
    assert reference.feasible(starts).tolist() == [True, False, True]
    cases = reference.run(starts[[0, 2]], np.zeros((2, 10, 0)), START)[0]
    assert cases.compared.tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, r"feasible from [67]\d of the 258 .* verify.starts: feasible"),
        (
            {"verify__starts": "feasible", "states__x__initial": [2, 4]},
            "feasible from 0 of the 512",
        ),
        (
            {"verify__starts": "feasible", "states__x__initial": [1, 4]},
            r"feasible from \d of the 512",
        ),
    ],
)
def test_a_refusal_gives_the_feasible_share(tmp_path, changes, message):
    result = checked(tmp_path, DOUBLING, **changes)
    with pytest.raises(KernelMpcError, match=message):
        survey(
            Reference(Mpc(result.problem), 10, feasible_only="verify__starts" in changes), 0, 256
        )
