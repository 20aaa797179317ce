"""The operating point: the equilibrium at or near the targets of the problem file."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import Key, ProblemError
from kernelmpc.plant.model import Model
from kernelmpc.spec.expressions import expression

FREE = "free"
# A target counts as rounded if it moves by less than these shares of its reach or of its value.
_ROUNDING_OF_REACH, _ROUNDING_OF_VALUE = 0.05, 0.002
_RESTARTS = 4


@dataclass(frozen=True)
class Target:
    """v = (states, inputs). It is only a reference point unless `at_rest`."""

    v: Array
    at_rest: bool
    notice: str = ""


class TargetFinder:
    """Finds the target for each value of the parameters."""

    def __init__(self, model: Model) -> None:
        self.model = model
        spec = model.spec
        self.names = [*spec.states, *spec.inputs]
        self.keys: list[Key] = [("states", n, "target") for n in spec.states]
        self.keys += [("inputs", n, "target") for n in spec.inputs]
        texts = [item.target for item in (*spec.states.values(), *spec.inputs.values())]
        # A free-form cost says by itself where the plant should go.
        self.from_cost = model.stage_cost is not None and not any(texts[: model.nx])
        if not self.from_cost:
            weights = (
                np.diag(spec.mpc.Q) if spec.mpc.Q else [s.weight for s in spec.states.values()]
            )
            for i, weight in enumerate(weights):
                # A state that costs nothing may rest anywhere.
                texts[i] = texts[i] or ("0" if weight else None)
        self.unweighted = np.array(
            [text is None for text in texts[: model.nx]] + [False] * model.nu
        )
        self.given = np.array([text not in (None, FREE) for text in texts])

        bounded = np.all(np.isfinite(model.input_bounds), axis=1)
        self.input_middle = np.array(
            [
                b.mean() if ok else np.clip(0, *b)
                for b, ok in zip(model.tight_inputs, bounded, strict=True)
            ]
        )
        self.input_size = np.where(bounded, np.diff(model.input_bounds)[:, 0] / 2, 1)
        guesses = np.r_[model.initial_states.mean(1), np.clip(0, *model.tight_inputs.T)]
        wanted = [
            self._parse(str(text), key) if given else guess
            for text, key, given, guess in zip(texts, self.keys, self.given, guesses, strict=True)
        ]
        self.wanted = ca.Function("wanted", [model.p], [ca.vertcat(*wanted)])

        self.v = ca.vertcat(model.x, model.u)
        drift = model.nominal(model.equations)
        self.drift = self._resting(spec.plant.dt * drift if model.continuous else drift - model.x)
        jacobian = ca.jacobian(self.drift, self.v)
        self.linearise = ca.Function("drift", [self.v, model.p], [self.drift, jacobian])
        self.optimiser = self._steady_state_program() if self.from_cost else None

    def _parse(self, text: str, key: Key) -> ca.SX:
        model = self.model
        value = expression(text, model.symbols, key)
        if ca.depends_on(value, ca.vertcat(model.z[model.moving.tolist()], model.u, model.w)):
            raise ProblemError(key, "a target may depend on constants and parameters only")
        return value

    def _resting(self, value: ca.SX) -> ca.SX:
        """An expression with each past input equal to the present one."""
        model = self.model
        for at, i in zip(model.history, model.remembered.tolist(), strict=True):
            value = ca.substitute(value, model.z[at.tolist()], ca.repmat(model.u[i], len(at)))
        return value

    def reach(self, v: Array) -> Array:
        """A rough size of each state and input, which follows the user's units."""
        model = self.model
        states = np.abs(model.initial_states - v[: model.nx, None]).max(1)
        periods = model.periods[: model.nx]
        states = np.where(periods > 0, np.minimum(states, periods / 2), states)
        fallback = np.where(v[: model.nx] != 0, 0.1 * np.abs(v[: model.nx]), 1)
        return np.r_[
            np.where(states > 1e-6 * np.abs(v[: model.nx]), states, fallback), self.input_size
        ]

    def guess(self, p: Array) -> Array:
        """The stated targets, and for the others the middle of their ranges."""
        wanted = self.wanted(p).full().ravel()
        return np.where(self.given, wanted, np.r_[wanted[: self.model.nx], self.input_middle])

    def __call__(self, p: Array) -> Target:
        model = self.model
        wanted = self.wanted(p).full().ravel()
        where = f" at {model.show(np.r_[wanted[: model.nx], p])}" if len(p) else ""
        for key, value in zip(self.keys, wanted, strict=True):
            if not np.isfinite(value):
                raise ProblemError(key, f"the target is {value}{where}")
        if self.from_cost:
            return self._cheapest(p)
        reach = self.reach(wanted)
        room = np.maximum(_ROUNDING_OF_REACH * reach, _ROUNDING_OF_VALUE * np.abs(wanted))
        room = np.where(self.given, room, 1e4 * reach)
        found = self._equilibria(wanted, room, p)
        near = [v for v in found if np.all(np.abs(v - wanted) <= room)]
        if not near:
            if model.spec.mpc.terminal == "none":
                return Target(wanted, False, "The target is no equilibrium, so it is not pinned.")
            raise self._no_equilibrium(wanted, found, room, p, where)
        v = max(near, key=self._is_allowed)
        v = np.where(np.abs(v - wanted) < 1e-9 * reach, wanted, v)
        for end in model.tight_inputs.T:
            on = np.abs(v[model.nx :] - end) < 1e-9 * reach[model.nx :]
            v[model.nx :][on] = end[on]
        moves = [
            f"{self.names[i]} from {wanted[i]:.9g} to {v[i]:.9g}"
            for i in np.flatnonzero(self.given & (np.abs(v - wanted) > 1e-7 * reach))
        ]
        notice = f"The target was moved to the nearby equilibrium: {', '.join(moves)}."
        return Target(v, True, notice if moves else "")

    def _is_allowed(self, v: Array) -> bool:
        """Whether the inputs keep their bounds. A terminal set or a margin asks for room too."""
        model = self.model
        low, high = model.tight_inputs.T
        strict = (model.input_margins > 0) | (model.spec.mpc.terminal == "ellipsoid")
        room = np.minimum(v[model.nx :] - low, high - v[model.nx :])
        return bool(np.all(room > np.where(strict, 0, -1e-9 * self.input_size)))

    def _equilibria(self, wanted: Array, room: Array, p: Array) -> list[Array]:
        """Equilibria from several starts, the least inputs first, up to one that will do."""
        nx, found = self.model.nx, []
        starts = [np.where(self.unweighted, 0, wanted)] * bool(self.unweighted.any())
        for start in [*starts, wanted, self.guess(p)]:
            if (v := self._nearest(start, room, p)) is None:
                continue
            found.append(v)
            clipped = np.r_[v[:nx], np.clip(v[nx:], *self.model.tight_inputs.T)]
            # Of a heater and a cooler, one is off. Under parameters that choice would be a kink.
            if not len(p) and (off := clipped != v).any():
                held = self._nearest(np.where(off, clipped, start), np.where(off, 0, room), p)
                found += [] if held is None else [held]
            if self._is_allowed(found[-1]) and np.all(np.abs(found[-1] - wanted) <= room):
                break
        return found

    def _nearest(self, start: Array, room: Array, p: Array) -> Array | None:
        """The equilibrium closest to `start` in units of `room`, by damped Gauss-Newton steps."""
        v, reach = start, self.reach(start)
        for _ in range(200):
            drift, jacobian = (part.full() for part in self.linearise(v, p))
            if not (np.isfinite(drift).all() and np.isfinite(jacobian).all()):
                return None
            rows = np.linalg.norm(jacobian * reach, axis=1)
            rows = np.where(rows > 0, rows, reach[: len(rows)])
            right = (jacobian @ (v - start) - drift[:, 0]) / rows
            step = (
                start + room * np.linalg.lstsq(jacobian * room / rows[:, None], right, 1e-13)[0] - v
            )
            size = np.abs(step / np.maximum(reach, np.abs(v))).max()
            if size < 1e-10:
                return v + step if np.abs(drift[:, 0] / rows).max() < 1e-8 else None
            v = v + step / max(1, size)
        return None

    def _no_equilibrium(
        self, wanted: Array, found: list[Array], room: Array, p: Array, where: str
    ) -> ProblemError:
        nx = self.model.nx
        if found:
            worst = int(np.argmax(np.abs(found[0] - wanted) / room))
            pairs = ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, found[0], strict=True))
            hint = f"The nearest one is {pairs}"
        else:
            drift = self.linearise(wanted, p)[0].full().ravel()
            worst = int(np.argmax(np.nan_to_num(np.abs(drift) / room[:nx], nan=np.inf)))
            hint = f"There {self.names[worst]} changes by {drift[worst]:.3g} in a step"
        return ProblemError(
            self.keys[worst],
            f"the target is no equilibrium of the plant{where}. {hint}. Correct the targets "
            f"(a weighted state's default is 0), or write 'target: {FREE}' to solve for one.",
        )

    def _steady_state_program(self) -> ca.Function:
        model = self.model
        soft = model.tightened([c for c in model.limits + model.soft_limits if c.kind != "rate"])
        program = {
            "x": self.v,
            "p": model.p,
            "f": self._resting(model.stage_cost),
            "g": ca.densify(ca.vertcat(self.drift, self._resting(soft))),
        }
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 300, "max_cpu_time": 20}
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
        return ca.nlpsol("steady", "ipopt", program, options | {"inputs_check": False})

    def _cheapest(self, p: Array) -> Target:
        """The steady state of least stage cost."""
        assert self.optimiser is not None
        nx, rows = self.model.nx, self.optimiser.numel_in("lbg")
        guess = self.guess(p)
        lower = np.r_[np.zeros(nx), np.full(rows - nx, -np.inf)]
        fixed = {
            "lbx": np.where(self.given, guess, -np.inf),
            "ubx": np.where(self.given, guess, np.inf),
        }
        # An obstacle between the starts and the goal makes a local minimum at its edge.
        shifts = np.random.default_rng(0).uniform(-1, 1, (_RESTARTS, len(guess)))
        best, least, reach = None, np.inf, self.reach(np.zeros_like(guess))
        for start in [guess, *(guess + shifts * reach)]:
            found = self.optimiser(x0=start, p=p, lbg=lower, ubg=0, **fixed)
            v, cost = found["x"].full().ravel(), float(found["f"])
            solved = self.optimiser.stats()["success"] and np.isfinite(v).all()
            if solved and cost + 1e-4 * abs(cost) + 1e-9 < least:
                best, least = v, cost
        if best is not None:
            return Target(np.where(np.abs(best) < 1e-9 * reach, 0, best), True)
        if self.model.spec.mpc.terminal == "ellipsoid":
            cause = "no steady state minimises this cost. Give targets, or remove mpc.terminal."
            raise ProblemError(("mpc", "stage_cost"), cause)
        return Target(guess, False, "No steady state minimises the stage cost, so none is pinned.")
