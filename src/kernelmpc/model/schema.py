"""The schema of a problem file: the one source of its keys, their meanings and their defaults."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, field_validator, model_validator

from kernelmpc.core.errors import ProblemError, suggest
from kernelmpc.core.kernels import KERNELS
from kernelmpc.model import size_limits
from kernelmpc.model.schema_fields import (
    Bracketed,
    Factor,
    Folder,
    Interval,
    Label,
    Levels,
    Load,
    Matrix,
    Name,
    NotNegative,
    Number,
    Period,
    Positive,
    Range,
    Rate,
    Span,
    Start,
    Texts,
    Time,
    Whole,
)
from kernelmpc.model.scores import SCORES

UNBOUNDED = (-math.inf, math.inf)
# The load that an offset-free certificate covers by default, as a share of the input's range.
DEFAULT_LOAD = 0.05
SECONDS = {
    name: seconds
    for names, seconds in (
        ("us µs μs", 1e-6),
        ("ms", 1e-3),
        ("s sec second seconds", 1.0),
        ("min minute minutes", 60.0),
        ("h hr hour hours", 3600.0),
        ("d day days", 86400.0),
    )
    for name in names.split()
}


def previous_name(name: str, steps: int = 1) -> str:
    """What the controller's argument calls a variable's value that many steps ago."""
    return f"{name}_prev{steps if steps > 1 else ''}"


def preview_name(name: str, steps: int) -> str:
    """What the controller's argument calls a parameter's value that many steps ahead."""
    return f"{name}_{steps}" if steps else name


def load_name(name: str) -> str:
    """The name of the unknown constant that adds to an input."""
    return f"{name}_load"


def gain_name(name: str) -> str:
    """The name of the unknown factor on an input."""
    return f"{name}_gain"


def delay_name(name: str) -> str:
    """The name of an input's unknown delay."""
    return f"{name}_delay"


def _key(meaning: str, default: Any = ..., **checks: Any) -> Any:
    """A key with its description. It is required if it has no default."""
    return Field(default, description=meaning, **checks)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_defaults(cls, data: Any) -> Any:
        return {} if data is None else data


class PlantSection(Section):
    dt: Positive = _key("The sampling time.")
    time_unit: Label = _key("The unit of time, such as ms, s, min or h.", "s")
    ode: dict[str, str] | None = _key("Each state's derivative.", None)
    next: dict[str, str] | None = _key("Each state's value after one step.", None)
    transfer: dict[Name, str] | None = _key(
        "Each output as transfer functions in s times inputs, parameters and disturbances.",
        None,
        max_length=size_limits.SENSORS,
    )
    python: str | None = _key(
        "file.py:function, relative to this file, which builds the dynamics with CasADi.", None
    )
    A: Matrix | None = _key("The rows of A in dx/dt = A x + B u.", None)
    B: Matrix | None = _key("The rows of B in dx/dt = A x + B u.", None)
    discrete: bool = _key("Whether A x + B u is the next state, and not the derivative.", False)
    integrator: Literal["rk4", "euler", "implicit"] = _key(
        "How an ODE is discretised. implicit suits stiff plants.", "rk4"
    )
    substeps: Whole = _key("Integrator steps in one dt.", 1, ge=1, le=size_limits.SUBSTEPS)
    constants: dict[Name, Number | list[Number]] = _key(
        "Named numbers, or lists of numbers for interp.", {}, max_length=size_limits.DEFINITIONS
    )
    definitions: dict[Name, str] = _key(
        "Named expressions, in any order.", {}, max_length=size_limits.DEFINITIONS
    )
    algebraic: dict[Name, str] = _key(
        "Unknowns, each with an equation. Together these must fix them.",
        {},
        max_length=size_limits.ALGEBRAIC,
    )

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if (self.A is None) != (self.B is None):
            raise ValueError("give both A and B")
        forms = (self.ode, self.next, self.transfer, self.python, self.A)
        if sum(form is not None for form in forms) != 1:
            raise ValueError("give exactly one of ode, next, transfer, python, and A with B")
        return self

    @property
    def seconds(self) -> float:
        """`dt` in seconds. Raises `ProblemError` if `time_unit` is not known."""
        if self.time_unit not in SECONDS:
            cause = f"'{self.time_unit}' cannot be turned into seconds. Use us, ms, s, min, h or d"
            raise ProblemError(("plant", "time_unit"), cause)
        return self.dt * SECONDS[self.time_unit]


class Variable(Section):
    unit: Label = _key("The unit, for labels and the C header.", "")


class Limited(Variable):
    bounds: Interval = _key("The true limits, which the certificate is about.", UNBOUNDED)
    margin: NotNegative | None = _key(
        "How far the MPC stays inside the bounds. The default is 0, or without design.clip 5 % of "
        "an input's range.",
        None,
    )
    weight: NotNegative = _key("The weight on the squared distance from the target.", 1)
    target: str | None = _key(
        "The set-point: an expression in constants and parameters, or free to solve for it. The "
        "default is 0 for a state or an output with a weight, and else free.",
        None,
    )

    @property
    def tightening(self) -> float:
        return self.margin or 0

    @property
    def tightened(self) -> tuple[float, float]:
        return self.bounds[0] + self.tightening, self.bounds[1] - self.tightening


class SoftLimited(Limited):
    soft: Positive | None = _key(
        "Lets the bounds be left, at this price for each unit and step.", None
    )
    tolerance: Positive | None = _key(
        "How near to its target it must come to rest. The default is a small share of its scale, "
        "widened for noise.",
        None,
    )


class State(SoftLimited):
    initial: Start = _key("An interval, one value, or an expression in states and parameters.")
    periodic: Period = _key(
        "true for an angle with the period 2 pi, or the period. It has no bounds.", 0
    )


class Output(SoftLimited):
    expr: str | None = _key(
        "An expression in states, parameters and past inputs. The default is the output's name.",
        None,
    )
    noise: NotNegative = _key("With plant.transfer, the half-width of its sensor's error.", 0)
    range: Interval = _key("With plant.transfer, the readings that can be true.", UNBOUNDED)


class Input(Limited):
    rate: Rate | None = _key(
        "Bounds on the change in one step: an interval, or r for [-r, r].", None
    )
    rate_weight: NotNegative | None = _key("The weight on the squared change in one step.", None)
    initial: Span | None = _key(
        "The input before step 0: an interval or one value. The default is its target, or off.",
        None,
    )
    delay: Time = _key(
        "The time after which it reaches the plant, or an interval if that is unknown.", 0
    )
    gain: Factor = _key("An interval for an unknown factor on it.", (1, 1))
    levels: Levels | None = _key(
        "The only values that it may take, in place of bounds.", None, max_length=size_limits.LEVELS
    )
    min_on: NotNegative = _key("The least time for which it stays at a level other than off.", 0)
    min_off: NotNegative = _key("The least time for which it stays off.", 0)
    load: Load | None = _key(
        "An unknown constant that adds to the input: an interval, or r for [-r, r]. The default "
        "is 5 % of the input's range under mpc.offset_free, and else 0.",
        None,
    )
    noise: NotNegative | None = _key(
        "The half-width of the noise with which the design explores.", None
    )

    @property
    def remembered(self) -> bool:
        """Whether its change is limited or priced, so that its previous value must be known."""
        return self.rate is not None or self.rate_weight is not None

    @property
    def delay_range(self) -> tuple[float, float]:
        return self.delay if isinstance(self.delay, tuple) else (self.delay, self.delay)

    @property
    def nominal_delay(self) -> float:
        """The delay with which the MPC and the estimator predict."""
        return sum(self.delay_range) / 2

    @property
    def zero(self) -> float:
        """What a gain leaves alone: 0, or the nearest bound, as for a temperature in kelvin."""
        return min(max(0.0, self.bounds[0]), self.bounds[1])

    @property
    def off(self) -> float:
        """The level that counts as off: 0 if that is one, and else the lowest."""
        return self.levels[0] if self.levels and 0 not in self.levels else 0.0


class Ranged(Variable):
    range: Range = _key("The interval in which it is uniform.")


class Parameter(Ranged):
    change: Number = _key("The probability, at each step, that it is drawn anew.", 0, ge=0, le=1)
    rate: NotNegative = _key("The most that it drifts in one step, at random or as a ramp.", 0)
    preview: Whole = _key(
        "How many of its values are known, the present one first.", 1, ge=1, le=size_limits.PREVIEW
    )


class Uncertain(Variable):
    range: Bracketed = _key("The interval in which it is uniform.")
    estimate: bool = _key("Whether it is estimated, and then treated as a parameter.", False)
    nominal: Number | None = _key(
        "The value that the MPC and the estimator use. The default is the middle.", None
    )

    @property
    def nominal_value(self) -> float:
        """`nominal`, with its default resolved."""
        return sum(self.range) / 2 if self.nominal is None else self.nominal


class Sensor(Variable):
    expr: str = _key("What it measures, in states, parameters and estimated constants.")
    noise: NotNegative = _key("The half-width of its uniform error.", 0)
    range: Interval = _key("The readings that can be true. Others are not used.", UNBOUNDED)


class Scenario(Section):
    steps: Whole = _key("Its length.", ge=1, le=size_limits.STEPS)
    start: dict[Name, Number] = _key(
        "States at step 0, and inputs before it. The default is the middle of initial.", {}
    )
    values: dict[Name, str] = _key(
        "Parameters, disturbances and uncertain constants, each an expression in time.", {}
    )


class Constraint(Section):
    expr: str = _key("An inequality with one <= or >=, in states, inputs and parameters.")
    margin: NotNegative = _key("How far the MPC stays inside it, in the expression's units.", 0)
    soft: Positive | None = _key("Lets it be broken, at this price for each unit and step.", None)


class MpcSection(Section):
    horizon: Whole = _key("The number of prediction steps.", ge=1, le=size_limits.HORIZON)
    Q: list[list[Number]] | None = _key("A full matrix in place of the states' weights.", None)
    R: list[list[Number]] | None = _key("A full matrix in place of the inputs' weights.", None)
    delta_q: list[NotNegative] | None = _key(
        "The diagonal of the weight by which the terminal cost falls faster than it must.", None
    )
    stage_cost: str | None = _key("The cost of one step, in place of the weights.", None)
    terminal_cost: str | None = _key("The cost of the last predicted state.", None)
    terminal: Literal["ellipsoid", "none"] | None = _key(
        "The terminal set. none drops the default terminal cost too.", None
    )
    offset_free: bool | None = _key(
        "Whether loads and model errors are estimated, so that they leave no steady offset. "
        "The default is true for a file with outputs.",
        None,
    )


RECIPES: dict[str, dict[str, str | int]] = {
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


_Scores = str | list[str] | dict[str, NotNegative]


class Design(Section):
    """The defaults are the tuned recipe."""

    recipe: Literal["tuned", "paper"] = _key("The set of defaults for this section.", "tuned")
    max_points: Whole = _key(
        "Give up beyond this many kernel terms.", 200, ge=0, le=size_limits.POINTS
    )
    patience: Whole = _key(
        "Give up after this many rounds without progress, or never if 0. "
        "One that grows a refined law counts as three.",
        10,
        ge=0,
        le=size_limits.POINTS,
    )
    kernel: str = _key("The kernel.", "squared_exponential", examples=list(KERNELS))
    scores: dict[str, NotNegative] = _key(
        f"What ranks the candidate points: names, or names with weights, of {', '.join(SCORES)}.",
        {"absolute_gap": 1, "relative_gap": 1, "input_error": 1},
    )
    prior: Literal["lqr", "linear", "none"] = _key("The law that the kernel terms add to.", "lqr")
    clip: bool = _key("Whether the law clips to the inputs' rates and bounds.", True)
    pin: bool = _key("Whether the law gives exactly the target input at the target.", True)
    candidates: Literal["trajectories", "boxes"] = _key(
        "Whether candidate points come from the MPC's runs, or from boxes round them.",
        "trajectories",
    )
    counterexamples: bool = _key("Whether states on failed runs become candidates too.", True)
    trials: Whole = _key("How many laws each round tries in closed loop.", 6, ge=1, le=100)
    scales: Literal["tuned", "reach", "raw"] = _key("The kernel's length scales.", "tuned")
    refine: bool = _key("Whether the law's numbers are tuned on the closed-loop loss.", True)
    prune: bool = _key("Whether points that are no longer needed are dropped.", True)
    guard: bool = _key("Whether a safety filter may keep the state limits.", True)
    jitter: Positive = _key("What is added to the kernel matrix when interpolating.", 1e-10)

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

    @field_validator("scores", mode="before", json_schema_input_type=_Scores)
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
    absolute: NotNegative = _key("The part that is in the units of the cost.", 0)
    relative: NotNegative = _key("The part that is a share of the MPC's cost.", 0)

    @model_validator(mode="after")
    def _some_room(self) -> Self:
        if not (self.absolute or self.relative):
            raise ValueError("give absolute, relative or both, with a value above 0")
        return self


_Risk = Annotated[Number, Field(ge=size_limits.SMALLEST_RISK, lt=1)]


class Verify(Section):
    steps: Whole = _key("The length of a closed-loop run.", ge=1, le=size_limits.STEPS)
    scope: Literal["trajectories", "hull"] = _key(
        "Whether the claim is about runs from the initial set, or also from boxes round them.",
        "trajectories",
    )
    starts: Literal["all", "feasible"] = _key(
        "Whether all starts count, or only those from which the MPC keeps its limits.", "all"
    )
    proof: Literal["try", "required", "off"] = _key(
        "Whether a proof is sought beside the statistical claim.", "try"
    )
    risk: _Risk = _key("The largest probability that a run fails in any way.", 1e-2)
    safety_risk: _Risk | None = _key(
        "The largest probability that a run breaks a hard limit or diverges. Without it, the "
        "design aims at 1e-4 and states what it reached.",
        None,
    )
    confidence: Number = _key("The confidence with which the claims hold.", 1 - 1e-5, gt=0, lt=1)
    cost_gap: CostGap | None = _key("How much more a run may cost than the MPC's.", None)


class Export(Section):
    precision: Literal["float64", "float32"] = _key(
        "The precision of the C code. With a processor, the default is float32.", "float64"
    )
    processor: Literal["atmega328p", "cortex-m0plus", "cortex-m4f"] | None = _key(
        "The chip on which the worst step must take at most 80 % of dt.", None
    )
    clock: Positive | None = _key("The processor's clock, in hertz.", None)

    @model_validator(mode="before")
    @classmethod
    def _chips_compute_in_single_precision(cls, data: Any) -> Any:
        on_chip = isinstance(data, dict) and data.get("processor")
        return {"precision": "float32"} | data if on_chip else data


class Logs(Section):
    files: Texts = _key(
        "The logs, relative to the problem file.", min_length=1, max_length=size_limits.LOGS
    )
    time: str | None = _key("The name or number of the column of times.", None)
    columns: dict[Name, str] = _key(
        "For inputs, parameters and readings, the name or number of a column.", {}
    )


class Figures(Section):
    width: Number = _key("The width in inches.", 3.5, ge=2, le=20)
    dpi: Whole = _key("The resolution of the PNG files.", 200, ge=50, le=1200)
    axes: tuple[str, str] | None = _key("Two states or parameters, for the law's picture.", None)


class Compare(Section):
    points: Whole = _key("How far each method is followed.", 10, ge=1, le=size_limits.POINTS)


class ModelSpec(Section):
    """The keys that define the plant and its MPC."""

    plant: PlantSection = _key("The model.")
    states: dict[Name, State] = _key(
        "The states, in order. A plant.transfer has none.", {}, max_length=size_limits.STATES
    )
    outputs: dict[Name, Output] = _key(
        "The quantities that carry targets, weights and limits in place of the states.",
        {},
        max_length=size_limits.SENSORS,
    )
    inputs: dict[Name, Input] = _key(
        "The manipulated variables, in order.", min_length=1, max_length=size_limits.INPUTS
    )
    parameters: dict[Name, Parameter] = _key(
        "What the controller is told: set-points and measured disturbances.",
        {},
        max_length=size_limits.PARAMETERS,
    )
    disturbances: dict[Name, Ranged] = _key(
        "Unknowns that are drawn anew at each step.", {}, max_length=size_limits.UNKNOWNS
    )
    uncertain: dict[Name, Uncertain] = _key(
        "Unknowns that are drawn once for a run.", {}, max_length=size_limits.UNKNOWNS
    )
    sensors: dict[Name, Sensor] = _key(
        "What is measured. Without sensors, the states are.", {}, max_length=size_limits.SENSORS
    )
    constraints: list[Constraint] = _key(
        "Limits beside the bounds.", [], max_length=size_limits.CONSTRAINTS
    )
    mpc: MpcSection = _key("The MPC that the law replaces.")
    scenarios: dict[Name, Scenario] = _key(
        "Runs of your own, which must pass.", {}, max_length=size_limits.SCENARIOS
    )

    @property
    def offset_free(self) -> bool:
        """`mpc.offset_free`, with its default resolved."""
        return bool(self.outputs) if self.mpc.offset_free is None else self.mpc.offset_free

    @property
    def loads(self) -> dict[str, tuple[float, float]]:
        """For each input that has a load, the range that the certificate covers."""
        loads = {}
        for name, item in self.inputs.items():
            size = DEFAULT_LOAD * (item.bounds[1] - item.bounds[0])
            if self.offset_free:
                loads[name] = item.load or ((-size, size) if size < math.inf else (0.0, 0.0))
            elif item.load and any(item.load):
                loads[name] = item.load
        return loads

    @property
    def input_unknowns(self) -> dict[str, tuple[float, float]]:
        """The range of each input's gain and delay, of those that are not known."""
        ranges = {gain_name(name): item.gain for name, item in self.inputs.items()}
        ranges |= {delay_name(name): item.delay_range for name, item in self.inputs.items()}
        return {name: (low, high) for name, (low, high) in ranges.items() if low < high}

    @property
    def all_parameters(self) -> dict[str, Parameter]:
        """The file's parameters, then the estimated constants, then the estimated loads."""
        estimated = {
            name: Parameter(range=item.range, unit=item.unit)
            for name, item in self.uncertain.items()
            if item.estimate
        }
        for name, (low, high) in self.loads.items() if self.offset_free else ():
            item = self.inputs[name]
            # The estimate varies even if the certificate covers a single load.
            width = item.bounds[1] - item.bounds[0]
            room = 0 if low < high else DEFAULT_LOAD * (width if width < math.inf else 1)
            estimated[load_name(name)] = Parameter(range=(low - room, high + room), unit=item.unit)
        return self.parameters | estimated


class DesignSpec(Section):
    """The keys that steer the rounds."""

    name: Folder = _key(
        "The folder under results/, and the prefix of the C symbols. The default is the file's."
    )
    design: Design = Field(default_factory=lambda: Design(), description="How the law is built.")
    verify: Verify = _key("What the certificate must claim.")
    export: Export = Field(default_factory=lambda: Export(), description="The C code.")
    seed: Whole = _key("All randomness follows from it.", 0, ge=0, lt=2**64)


class Spec(ModelSpec, DesignSpec):
    """A whole problem file."""

    figures: Figures = Field(default_factory=lambda: Figures(), description="The figures.")
    compare: Compare = Field(default_factory=lambda: Compare(), description="The compare target.")
    logs: Logs | None = _key("Measured runs, for the commands fit and replay.", None)
    sweep: dict[str, list[JsonValue]] = _key(
        "Dotted keys, each with a list of values, for the sweep target.", {}
    )
    shards: Whole = _key(
        "Above 1, a cluster gets the long rules whatever their size. It never changes a result.",
        1,
        ge=1,
        le=size_limits.SHARDS,
    )

    @property
    def units(self) -> dict[str, str]:
        """The unit of each argument, input, output and sensor, and under "" that of time."""
        past = {
            previous_name(name, steps + 1): item.unit
            for name, item in (self.states | self.parameters | self.inputs).items()
            for steps in range(size_limits.DELAY if item.unit or name in self.inputs else 0)
        }
        ahead = {
            preview_name(name, steps): item.unit
            for name, item in self.all_parameters.items()
            for steps in range(item.preview)
        }
        named = self.sensors | self.outputs | self.states | self.inputs
        present = {name: item.unit for name, item in named.items()}
        return past | present | ahead | {"": self.plant.time_unit}
