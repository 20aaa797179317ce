"""A neural network on the same labels, as most approximate MPC has it. It needs scikit-learn."""

import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Self

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.simulation.explore import Labels

_LAYERS, _EPOCHS = (50, 50, 50), 3000
# Training ends early only once this many epochs in a row have gained next to nothing.
_PATIENCE, _GAIN = 200, 1e-7


def installed() -> bool:
    return find_spec("sklearn") is not None


@dataclass(frozen=True)
class Network:
    """A policy. For fairness, it gets the wrapped errors and the clipping of the law `frame`."""

    frame: Law
    regressor: Any

    @classmethod
    def trained(cls, frame: Law, labels: Labels, seed: int) -> Self:
        """By Adam, on standardised features and inputs."""
        from sklearn.compose import TransformedTargetRegressor
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        layers = MLPRegressor(
            hidden_layer_sizes=_LAYERS,
            activation="tanh",
            alpha=0,
            max_iter=_EPOCHS,
            tol=_GAIN,
            n_iter_no_change=_PATIENCE,
            random_state=seed % 2**32,
        )
        regressor = TransformedTargetRegressor(
            make_pipeline(StandardScaler(), layers), transformer=StandardScaler()
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            regressor.fit(frame.prior(labels.states)[0], labels.inputs)
        return cls(frame, regressor)

    @property
    def numbers(self) -> int:
        """Its weights and biases, into which the scalings can be folded."""
        layers = self.regressor.regressor_[-1]
        return sum(array.size for array in (*layers.coefs_, *layers.intercepts_))

    def __call__(self, z: Array) -> Array:
        # scikit-learn refuses the states of a run that has diverged.
        features = np.clip(np.nan_to_num(self.frame.prior(z)[0]), -1e30, 1e30)
        return self.frame.clip(z, self.regressor.predict(features).reshape(len(z), -1))
