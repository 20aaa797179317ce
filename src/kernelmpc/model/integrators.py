"""One step of ẋ = f(x) as a CasADi expression."""

from collections.abc import Callable

import casadi as ca

Field = Callable[[ca.SX], ca.SX]


def euler(f: Field, x: ca.SX, h: ca.SX | float) -> ca.SX:
    return x + h * f(x)


def rk4(f: Field, x: ca.SX, h: ca.SX | float) -> ca.SX:
    k1 = f(x)
    k2 = f(x + h / 2 * k1)
    k3 = f(x + h / 2 * k2)
    k4 = f(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def implicit(f: Field, x: ca.SX, h: ca.SX | float) -> ca.SX:
    """RODAS3 (Sandu et al., 1997): linearly implicit, L-stable and of order 3.

    It solves linear systems only, so a step has no iteration that could fail to converge, and is
    straight-line code like the others.
    """
    point = ca.SX.sym("x", x.numel())
    jacobian = ca.substitute(ca.jacobian(f(point), point), point, x)
    inverse = ca.inv(2 * ca.SX.eye(x.numel()) - h * jacobian)
    slope = h * f(x)
    k1 = inverse @ slope
    k2 = inverse @ (slope + 4 * k1)
    k3 = inverse @ (h * f(x + 2 * k1) + k1 - k2)
    k4 = inverse @ (h * f(x + 2 * k1 + k3) + k1 - k2 - 8 / 3 * k3)
    return x + 2 * k1 + k3 + k4


INTEGRATORS = {"euler": euler, "rk4": rk4, "implicit": implicit}
