"""The schema of a problem file: the one source of its keys and defaults."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from kernelmpc.base.errors import suggest
from kernelmpc.controller.kernels import KERNELS
from kernelmpc.spec import limits
from kernelmpc.spec.fields import (
    Folder,
    Interval,
    Label,
    Matrix,
    Name,
    NotNegative,
    Number,
    Period,
    Positive,
    Range,
    Span,
    Whole,
)
from kernelmpc.spec.scores import SCORES

UNBOUNDED = (-math.inf, math.inf)


def previous_name(name: str, steps: int = 1) -> str:
    """What the controller's argument calls an input's value that many steps ago."""
    return f"{name}_prev{steps if steps > 1 else ''}"


def preview_name(name: str, steps: int) -> str:
    """What the controller's argument calls a parameter's value that many steps ahead."""
    return f"{name}_{steps}" if steps else name


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_defaults(cls, data: Any) -> Any:
        return {} if data is None else data


class PlantSection(Section):
    dt: Positive
    time_unit: Label = "s"
    ode: dict[str, str] | None = None
    next: dict[str, str] | None = None
    python: str | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    discrete: bool = False
    integrator: Literal["rk4", "euler", "implicit"] = "rk4"
    substeps: Annotated[Whole, Field(ge=1, le=limits.SUBSTEPS)] = 1
    constants: dict[Name, float | list[float]] = Field({}, max_length=limits.DEFINITIONS)
    definitions: dict[Name, str] = Field({}, max_length=limits.DEFINITIONS)
    algebraic: dict[Name, str] = Field({}, max_length=limits.ALGEBRAIC)

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if (self.A is None) != (self.B is None):
            raise ValueError("give both A and B")
        if sum(model is not None for model in (self.ode, self.next, self.python, self.A)) != 1:
            raise ValueError("give exactly one of ode, next, python, and A with B")
        return self


class Variable(Section):
    unit: Label = ""


class Limited(Variable):
    bounds: Interval = UNBOUNDED
    margin: NotNegative | None = None
    weight: NotNegative = 1
    target: str | None = None

    @property
    def tightening(self) -> float:
        return self.margin or 0

    @property
    def tightened(self) -> tuple[float, float]:
        return self.bounds[0] + self.tightening, self.bounds[1] - self.tightening


class State(Limited):
    initial: Span
    periodic: Period = 0
    soft: Positive | None = None


class Input(Limited):
    rate: Interval | None = None
    rate_weight: NotNegative | None = None
    initial: Span | None = None
    noise: NotNegative | None = None

    @property
    def remembered(self) -> bool:
        """Whether its change is limited or priced, so that its previous value must be known."""
        return self.rate is not None or self.rate_weight is not None

    @field_validator("rate", mode="before")
    @classmethod
    def _one_number_is_symmetric(cls, value: Any) -> Any:
        return [f"-({value})", value] if isinstance(value, str) else value


class Ranged(Variable):
    range: Range


class Parameter(Ranged):
    change: Annotated[Number, Field(ge=0, le=1)] = 0
    rate: NotNegative = 0
    preview: Annotated[Whole, Field(ge=1, le=limits.PREVIEW)] = 1


class Uncertain(Ranged):
    estimate: bool = False


class Sensor(Variable):
    expr: str
    noise: NotNegative = 0


class Constraint(Section):
    expr: str
    margin: NotNegative = 0


class MpcSection(Section):
    horizon: Annotated[Whole, Field(ge=1, le=limits.HORIZON)]
    Q: list[list[Number]] | None = None
    R: list[list[Number]] | None = None
    delta_q: list[NotNegative] | None = None
    stage_cost: str | None = None
    terminal_cost: str | None = None
    terminal: Literal["ellipsoid", "none"] | None = None


RECIPES: dict[str, dict[str, Any]] = {
    "paper": {
        "kernel": "neural_network",
        "prior": "none",
        "clip": False,
        "pin": False,
        "candidates": "boxes",
        "counterexamples": False,
        "trials": 1,
        "scales": "raw",
        "refine": False,
        "prune": False,
        "guard": False,
        "patience": 0,
    },
    "tuned": {},
}


class Design(Section):
    """The defaults are the tuned recipe."""

    recipe: Literal["tuned", "paper"] = "tuned"
    max_points: Annotated[Whole, Field(ge=0, le=limits.POINTS)] = 200
    patience: Annotated[Whole, Field(ge=0, le=limits.POINTS)] = 10
    kernel: str = "squared_exponential"
    scores: dict[str, NotNegative] = {"absolute_gap": 1, "relative_gap": 1, "input_error": 1}
    prior: Literal["lqr", "linear", "none"] = "lqr"
    clip: bool = True
    pin: bool = True
    candidates: Literal["trajectories", "boxes"] = "trajectories"
    counterexamples: bool = True
    trials: Annotated[Whole, Field(ge=1, le=100)] = 6
    scales: Literal["tuned", "reach", "raw"] = "tuned"
    refine: bool = True
    prune: bool = True
    guard: bool = True
    jitter: Positive = 1e-10

    @model_validator(mode="before")
    @classmethod
    def _fill_from_recipe(cls, data: Any) -> Any:
        return RECIPES.get(str(data.get("recipe")), {}) | data if isinstance(data, dict) else data

    @field_validator("kernel")
    @classmethod
    def _known_kernel(cls, name: str) -> str:
        if name not in KERNELS:
            raise ValueError(f"unknown kernel '{name}'. {suggest(name, KERNELS)}")
        return name

    @field_validator("scores", mode="before")
    @classmethod
    def _names_have_weight_one(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        return dict.fromkeys(map(str, names), 1) if isinstance(names, list) else names

    @field_validator("scores")
    @classmethod
    def _known_scores(cls, weights: dict[str, float]) -> dict[str, float]:
        for name in weights:
            if name not in SCORES:
                raise ValueError(f"unknown score '{name}'. {suggest(name, SCORES)}")
        if not any(weights.values()):
            raise ValueError("at least one score needs a weight above 0")
        return weights


class CostGap(Section):
    absolute: NotNegative = 0
    relative: NotNegative = 0

    @model_validator(mode="after")
    def _some_room(self) -> Self:
        if not (self.absolute or self.relative):
            raise ValueError("give absolute, relative or both, with a value above 0")
        return self


class Verify(Section):
    steps: Annotated[Whole, Field(ge=1, le=limits.STEPS)]
    scope: Literal["trajectories", "hull"] = "trajectories"
    starts: Literal["all", "feasible"] = "all"
    proof: Literal["try", "required", "off"] = "try"
    risk: Annotated[Number, Field(ge=limits.SMALLEST_RISK, lt=1)] = 1e-2
    safety_risk: Annotated[Number, Field(ge=limits.SMALLEST_RISK, lt=1)] | None = None
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 1 - 1e-5
    cost_gap: CostGap | None = None


class Export(Section):
    precision: Literal["float64", "float32"] = "float64"


class Figures(Section):
    width: Annotated[Number, Field(ge=2, le=20)] = 3.5
    dpi: Annotated[Whole, Field(ge=50, le=1200)] = 200
    axes: tuple[str, str] | None = None


class Compare(Section):
    points: Annotated[Whole, Field(ge=1, le=limits.POINTS)] = 10


class ModelSpec(Section):
    """The keys that define the plant and its MPC."""

    plant: PlantSection
    states: dict[Name, State] = Field(min_length=1, max_length=limits.STATES)
    inputs: dict[Name, Input] = Field(min_length=1, max_length=limits.INPUTS)
    parameters: dict[Name, Parameter] = Field({}, max_length=limits.PARAMETERS)
    disturbances: dict[Name, Ranged] = Field({}, max_length=limits.UNKNOWNS)
    uncertain: dict[Name, Uncertain] = Field({}, max_length=limits.UNKNOWNS)
    sensors: dict[Name, Sensor] = Field({}, max_length=limits.SENSORS)
    constraints: list[Constraint] = Field([], max_length=limits.CONSTRAINTS)
    mpc: MpcSection

    @property
    def all_parameters(self) -> dict[str, Parameter]:
        """The file's parameters, then the uncertain constants that are estimated."""
        return self.parameters | {
            name: Parameter(range=item.range, unit=item.unit)
            for name, item in self.uncertain.items()
            if item.estimate
        }


class DesignSpec(Section):
    """The keys that steer the rounds."""

    name: Folder
    design: Design = Field(default_factory=lambda: Design())
    verify: Verify
    export: Export = Field(default_factory=lambda: Export())
    seed: Annotated[Whole, Field(ge=0, lt=2**64)] = 0


class Spec(ModelSpec, DesignSpec):
    """A whole problem file."""

    figures: Figures = Field(default_factory=lambda: Figures())
    compare: Compare = Field(default_factory=lambda: Compare())
    shards: Annotated[Whole, Field(ge=1, le=limits.SHARDS)] = 1

    @property
    def units(self) -> dict[str, str]:
        """The unit of each argument, input and sensor, and under the empty name that of time."""
        past = {
            previous_name(name, steps + 1): item.unit
            for name, item in self.inputs.items()
            for steps in range(limits.DELAY)
        }
        ahead = {
            preview_name(name, steps): item.unit
            for name, item in self.all_parameters.items()
            for steps in range(item.preview)
        }
        present = {n: v.unit for n, v in (self.sensors | self.states | self.inputs).items()}
        return past | present | ahead | {"": self.plant.time_unit}
