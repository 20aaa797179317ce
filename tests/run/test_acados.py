import numpy as np
import pytest
from helpers import checked

from kernelmpc.run import study_acados
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.sampling import Stream


@pytest.mark.skipif(not study_acados.installed(), reason="acados is not installed")
@pytest.mark.parametrize(("real_time", "tolerance"), [(False, 1e-3), (True, 0.2)])
def test_it_solves_the_same_problem_as_the_batch_solver(tmp_path, real_time, tolerance):
    result = checked(
        tmp_path,
        states__v__bounds=[-2, 2],
        inputs__u__rate=3,
        parameters={"g": {"range": [0.9, 1.1], "rate": 0.02, "preview": 3}},
        plant__ode__v="g*sin(x) - u",
    )
    reference, one = Reference(result.problem, 12), range(1)
    mpc, start = reference.mpc, reference.starts(Stream(0), one)
    runs = reference.simulator.run(mpc.start(), start, reference.unknowns(Stream(0), one))
    plan = mpc.solve(start).batch.plans[0]
    solver = study_acados.AcadosSolver(mpc.ocp, real_time=real_time)
    inputs, seconds = solver(plan, runs.states[:-1, 0])
    np.testing.assert_allclose(inputs, runs.inputs[1:, 0], atol=tolerance)
    assert (seconds > 0).all()
