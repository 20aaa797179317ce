"""The extended state z, which is also the law's argument, and where each thing stands in it.

    z = (states, parameters, past inputs, past parameters and states)

A parameter is followed by its preview. The estimated constants and then the estimated loads are
the last parameters. Past values come newest first.
"""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.wrapping import wrapped
from kernelmpc.model.consistency import check_names
from kernelmpc.model.equations import Equations, column
from kernelmpc.model.schema import ModelSpec, preview_name


class Layout:
    """The symbols z and u. The arrays hold indices of z, unless they say otherwise.

    Attributes:
        z, u, x, p: columns of symbols. x is the states, and p the parameters' present values.
        arguments, inputs: the names of the entries of z and u.
        nz, nu, nx: the sizes of z, u and x.
        previews: for each parameter P, where P, P_1, … are.
        parameters: p. Of these, `estimated` are not told to the controller, and `loads` are last.
        remembered: the indices in u of the inputs whose past is in z.
        history: for each of those, where U_prev, U_prev2, … are. `previous` holds each U_prev.
        lags: for each delayed parameter or state, its own index and where its past is.
        moving: all that is no parameter and no preview.
        periods: (nz,), the period of each entry, or 0.
    """

    def __init__(self, spec: ModelSpec, texts: Equations) -> None:
        entries, derived = list(texts.states.values()), dict[str, str]()

        def place(symbols: list[ca.SX], meaning: str = "", given: int = 0) -> Array:
            """Append entries, of which all but the first `given` have names that we made up."""
            derived.update({symbol.name(): meaning for symbol in symbols[given:]})
            entries.extend(symbols)
            return np.arange(len(entries) - len(symbols), len(entries))

        self.nx, self.previews = len(entries), []
        for name, item in spec.all_parameters.items():
            ahead = [ca.SX.sym(preview_name(name, k)) for k in range(1, item.preview)]
            symbols = [texts.symbols[name], *ahead]
            self.previews.append(place(symbols, f"a coming value of {name}", given=1))
        first_past = len(entries)
        past = {
            name: place(symbols, f"a previous value of {name}")
            for name, symbols in texts.past.items()
            if symbols
        }
        check_names(spec, derived | {n: "a made-up state" for n in texts.states if not spec.states})

        self.arguments, self.inputs = [entry.name() for entry in entries], list(spec.inputs)
        self.nu, self.nz = len(self.inputs), len(entries)
        self.parameters = np.array([at[0] for at in self.previews], int)
        self.estimated = self.parameters[len(spec.parameters) :]
        self.loads = self.parameters[len(self.parameters) - self.nu * spec.offset_free :]
        self.remembered = np.flatnonzero([name in past for name in self.inputs])
        self.history = [past.pop(self.inputs[i]) for i in self.remembered]
        self.previous = np.array([at[0] for at in self.history], int)
        self.lags = {self.arguments.index(name): at for name, at in past.items()}
        self.moving = np.r_[0 : self.nx, first_past : self.nz]
        self.z, self.u = column(entries), column(texts.symbols[name] for name in self.inputs)
        self.x, self.p = self.z[: self.nx, 0], self.z[self.parameters.tolist(), 0]
        self.periods = np.zeros(self.nz)
        self.periods[: len(spec.states)] = [state.periodic for state in spec.states.values()]
        for present, at in self.lags.items():
            self.periods[at] = self.periods[present]

    def resting(self, x: Array, p: Array, u: Array) -> Array:
        """Rows of z in which x, p and u have long been as they are, and p will stay so."""
        return np.c_[x, p, u][:, self._repeated()]

    def at_rest(self, value: ca.SX) -> ca.SX:
        """An expression with each past or coming value replaced by the present one."""
        return ca.substitute(value, self.z, ca.vertcat(self.x, self.p, self.u)[self._repeated()])

    def _repeated(self) -> list[int]:
        """For each entry of z, the index in (x, p, u) of its present value."""
        sources = np.arange(self.nz)
        for index, at in enumerate(self.previews):
            sources[at] = self.nx + index
        for index, at in zip(self.remembered.tolist(), self.history, strict=True):
            sources[at] = self.nx + len(self.previews) + index
        for present, at in self.lags.items():
            sources[at] = sources[present]
        return sources.tolist()

    def wrap(self, error: Array) -> Array:
        """Differences in z (..., nz), with each periodic one taken the short way round."""
        return wrapped(error, self.periods)
