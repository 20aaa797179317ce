import numpy as np

from kernelmpc.design.marquardt import Stop, minimise


def squares_of(residuals, jacobian):
    def evaluate(x):
        return residuals(x) @ residuals(x), lambda: (residuals(x), jacobian(x))

    return evaluate


def test_it_finds_rosenbrocks_minimum_and_says_why_it_stops():
    evaluate = squares_of(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        lambda x: np.array([[-20 * x[0], 10], [-1, 0]]),
    )
    early, late = (
        minimise(evaluate, np.array([-1.2, 1]), np.eye(2), steps=n, damping=1) for n in (3, 60)
    )
    np.testing.assert_allclose(late.theta, 1)
    assert (early.stop, late.stop) == (Stop.STEPS, Stop.STUCK)


def test_it_finds_the_certified_values_of_nists_misra1a():
    x = np.r_[77.6, 114.9, 141.1, 190.8, 239.9, 289, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1]
    y = np.r_[10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.4]
    x, y, start = np.r_[x, 689.1, 760], np.r_[y, 75.47, 81.78], np.array([500, 1e-4])
    evaluate = squares_of(
        lambda b: b[0] * (1 - np.exp(-b[1] * x)) - y,
        lambda b: np.c_[1 - np.exp(-b[1] * x), b[0] * x * np.exp(-b[1] * x)],
    )
    found = minimise(evaluate, start, np.diag(start**-2), steps=100, damping=1)
    np.testing.assert_allclose(found.theta, [238.94212918, 5.5015643181e-4], 1e-7)
    assert found.stop == Stop.SLOW


def test_one_one_sided_step_keeps_a_residual_that_was_idle():
    # Lowering x + y to 0 by the shortest step would take x below its limit of 0.8.
    jacobian, limits = np.array([[1.0, 1], [-1, 0]]), np.array([0, -0.8])

    def evaluate(x):
        r = jacobian @ x - limits
        return (np.maximum(r, 0) ** 2).sum(), lambda: (r, jacobian)

    found = minimise(evaluate, np.ones(2), np.eye(2), steps=1, damping=1e-9, one_sided=True)
    np.testing.assert_allclose(found.theta, [0.8, -0.8], atol=1e-6)
