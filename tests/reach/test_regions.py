import numpy as np
import pytest
from helpers import checked
from scipy.stats import kstest

from kernelmpc import KernelMpcError
from kernelmpc.reach.cases import START, Reference
from kernelmpc.reach.sampling import Stream
from kernelmpc.reach.survey import check_mpc
from kernelmpc.solver.mpc import Mpc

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
    return Reference(checked(tmp_path, DOUBLING).problem, 10, feasible_only=True)


def test_starts_are_uniform_in_the_feasible_part_whatever_the_shards(reference):
    starts, redrawn = reference.draw(Stream(0), range(1500))
    assert 0.99 * EDGE < starts.max() <= EDGE + 1e-6
    assert kstest(starts[:, 0] / EDGE, "uniform").pvalue > 1e-3
    assert 1500 / (1500 + redrawn) == pytest.approx(EDGE / 4, abs=0.02)
    np.testing.assert_array_equal(reference.starts(Stream(0), range(700, 730)), starts[700:730])


def test_a_start_at_which_the_solver_fails_counts_and_has_no_reference(reference, monkeypatch):
    solve = Mpc.solve_cold

    def failing(mpc, z, *rest, **options):
        return np.where(z[:, :, None] > 3, np.nan, solve(mpc, z, *rest, **options))

    monkeypatch.setattr(Mpc, "solve_cold", failing)
    starts = np.array([[0.5], [2], [3.5]])
    assert reference.feasible(starts).tolist() == [True, False, True]
    cases = reference.run(starts[[0, 2]], np.zeros((2, 10, 0)), START)[0]
    assert np.isnan(cases.mpc_cost).tolist() == [False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, r"feasible from about 2\d\.?\d? % .* Set verify.starts: feasible"),
        ({"verify__starts": "feasible", "states__x__initial": [2, 4]}, "Only 0 of .* too few"),
        ({"verify__starts": "feasible", "states__x__initial": [1, 4]}, r"Only \d of .* too few"),
    ],
)
def test_a_refusal_gives_the_feasible_share(tmp_path, changes, message):
    result = checked(tmp_path, DOUBLING, **changes)
    with pytest.raises(KernelMpcError, match=message):
        check_mpc(result.problem, result.spec)
