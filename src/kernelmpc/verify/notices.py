"""What a user should know besides the verdict."""

from kernelmpc.mpc.problem import Problem
from kernelmpc.spec.schema import Design


def prior_kind(problem: Problem, design: Design) -> str:
    return "linear" if design.prior == "lqr" and problem.terminal.K is None else design.prior


def prior_notice(problem: Problem, design: Design) -> str:
    """What to tell a user who asked for an LQR prior and gets another."""
    if prior_kind(problem, design) == design.prior:
        return ""
    return (
        f"There is no LQR, since {problem.terminal.no_lqr}. "
        "The prior is a linear least-squares fit to the MPC's inputs."
    )
