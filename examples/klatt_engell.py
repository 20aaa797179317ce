"""The Klatt-Engell reactor for klatt_engell.yaml, with the numbers of do-mpc's example."""

from typing import Any

import casadi as ca


def reactor(v: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Derivatives per hour. `v` maps each name in the problem file to its symbol or value."""
    a, b, temperature, jacket, flow = v["a"], v["b"], v["T"], v["Tk"], v["F"]
    k1 = 1.287e12 * ca.exp(-9758.3 / (temperature + 273.15))
    k3 = 9.043e9 * ca.exp(-8560 / (temperature + 273.15))
    capacity = 0.9342 * 3.01
    reaction_heat = -(4.2 * k1 * a - 11 * k1 * b - 41.85 * k3 * a**2)
    exchange = 4032 * 0.215 * (jacket - temperature)
    return {
        "ode": {
            "a": flow * (5.1 - a) - k1 * a - k3 * a**2,
            "b": -flow * b + k1 * a - k1 * b,
            "T": (reaction_heat + exchange / 10.01) / capacity + flow * (130 - temperature),
            "Tk": (v["Qd"] - exchange) / 10,
        }
    }
