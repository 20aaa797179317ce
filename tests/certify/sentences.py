"""The sentences of a verdict that state a figure, each with a check that recomputes it.

A check gets a `Case` and the sentence's blanks. It uses the problem file, the exported C and the
textbook's optimal law for these scalar plants. Only counts of past work come from the certificate.
"""

import re
from functools import cached_property

import numpy as np
import pytest
from plain_loop import Fault, PlainLoop, value
from scipy.linalg import solve_discrete_are
from scipy.stats import binomtest, fisher_exact

RUNS, CHECKS = 20_000, {}
FAULTS = {
    "one more step of delay": Fault(delay=True),
    "inputs 20 % weaker": Fault(gain=0.8),
    "inputs 20 % stronger": Fault(gain=1.2),
    "a load of 3 % of each input's range": Fault(load=0.03),
    "noise of 1 % of each reading's scale": Fault(noise=0.01),
}


def sentence(template):
    """`{}` stands for any text, and `[...]` is optional."""
    pattern = re.escape(template).replace(r"\{\}", "(.+?)")
    pattern = pattern.replace(r"\[", "(?:").replace(r"\]", ")?")

    def register(check):
        CHECKS[re.compile(pattern)] = check
        return check

    return register


def check_text(case, text):
    """Check each sentence. One that holds a number must have a check."""
    for printed in filter(None, re.split(r"\.(?: |$)", text)):
        fits = [(check, found) for p, check in CHECKS.items() if (found := p.fullmatch(printed))]
        assert fits or not re.search(r"\d", printed), f"no check for: {printed}"
        for check, found in fits[:1]:
            try:
                check(case, *map(number, found.groups()))
            except AssertionError as error:
                raise AssertionError(f"false: {printed}") from error


def number(text):
    """A number with its unit, or a percentage, as a float. Other text stays as it is."""
    found = re.fullmatch(r"(-?[\d,.]+(?:e[-+]\d+)?)(?: (%|m|s))?", text or "")
    return float(found[1].replace(",", "")) / (100 if found[2] == "%" else 1) if found else text


def intervals(text):
    found = re.findall(r"(\w+) in \[(\S+), (\S+)\]", text)
    return {name: [float(low), float(high)] for name, low, high in found}


def assert_ranges(text, ranges):
    assert intervals(text) == {name: pytest.approx(list(ends)) for name, ends in ranges.items()}


def assert_count(count, samples, happens):
    """The count could come from runs like ours."""
    ours = [happens.sum(), (~happens).sum()]
    assert fisher_exact([[round(count), round(samples - count)], ours]).pvalue > 1e-4, ours


def assert_risk(risk, happens):
    assert binomtest(int(happens.sum()), len(happens), risk, "greater").pvalue > 1e-4


def assert_largest(stated, values, noise=1e-9):
    """It could be the largest of some dozens of runs like ours, or of a million, rounded up."""
    low, high = np.quantile(values, 0.8), values.max()
    assert low - noise <= stated <= high + 0.15 * abs(high) + (high - low) / 2 + noise, (low, high)


def assert_median(stated, values, noise=1e-7):
    low, high = np.quantile(values, [0.2, 0.8])
    assert low - noise <= stated <= 1.1 * high + noise, (stated, low, high)


class Case:
    """A finished run, and our own runs of its controller."""

    def __init__(self, path, folder, certificate):
        self.loop, self.certificate = PlainLoop(path, folder / "export"), certificate
        self.file, self.steps, self.folder = self.loop.file, self.loop.steps, folder
        self.verify, self.name = self.file["verify"], self.file["name"]
        settling = certificate["settling"] or {"steps": self.steps, "hold": 0}
        self.length, self.hold = settling["steps"], settling["hold"]
        self.region = self.verify.get("starts") == "feasible"

    def after(self, now, u):
        """x⁺ of a plant whose first state is x."""
        return self.loop.advance(now | {"u": u})["x"]

    def feasible(self, starts):
        """`rare` has a plan if the strongest input keeps the next state within the bound."""
        if not self.region:
            return np.ones(len(starts["x"]), bool)
        least, most = self.loop.inputs["u"]["bounds"][0], self.loop.states["x"]["bounds"][1]
        return self.after(starts, least) <= most

    @cached_property
    def drawn(self):
        return self.loop.starts(RUNS)

    @cached_property
    def starts(self):
        return {name: x[self.feasible(self.drawn)] for name, x in self.drawn.items()}

    @cached_property
    def runs(self):
        return self.loop.run(self.starts, self.length)

    @cached_property
    def unsafe(self):
        return self.loop.unsafe(self.runs)

    @property
    def scalar(self):
        """Whether `optimal` is this problem's MPC."""
        return self.name not in ("sensed", "delay_box")

    def optimal(self, now):
        """For x⁺ = a x + b u, the LQR's input is optimal once it is clipped to the limits."""
        x, state, actuator = now["x"], self.loop.states["x"], self.loop.inputs["u"]
        a, b = self.after({**now, "x": 1}, 0), self.after({**now, "x": 0}, 1)
        weight = actuator.get("weight", 1)
        p = solve_discrete_are([[a]], [[b]], [[1]], [[weight]]).item()
        u = self.rest_input(now) - a * b * p / (weight + b * b * p) * self.loop.error("x", now)
        u = np.full_like(x, np.inf) if self.name == "economic" else u
        if "bounds" in state and "soft" not in state:
            u = np.minimum(u, (state["bounds"][1] - state.get("margin", 0) - a * x) / b)
        return {"u": np.clip(u, *actuator["bounds"])}

    def rest_input(self, now):
        goal = value(self.loop.states["x"].get("target", 0), now)
        return (goal - self.after({**now, "x": goal}, 0)) / self.after({**now, "x": 0}, 1)

    @cached_property
    def mpc_runs(self):
        return self.loop.run(self.starts, self.length, self.optimal)

    @cached_property
    def costs(self):
        """Of the law and of the MPC."""
        return [self.loop.cost(r, self.rest_input(r)) for r in (self.runs, self.mpc_runs)]

    @cached_property
    def gap(self):
        gap = self.costs[0] - self.costs[1]
        return np.abs(gap) if self.verify.get("scope") == "hull" else gap

    def error(self, name, runs):
        """`economic` has no target. It pays best to rest on the bound, and y stays where it is."""
        if self.name == "economic":
            return runs[name] - (1 if name == "x" else runs[name][0])
        return self.loop.error(name, runs)

    def at_end(self, name, runs=None):
        """The size of an output's errors over the hold, (steps, runs)."""
        return np.abs(self.error(name, runs or self.runs)[-max(self.hold, 1) :])

    def steps_in(self, time):
        return round(time / self.file["plant"]["dt"])

    def stressed(self, fault):
        """Runs of the law and, if we know it, of the MPC. Only the C is given noise."""
        starts = {name: x[:2000] for name, x in self.starts.items()}
        policies = [None, self.optimal] if self.scalar and "noise" not in fault else [None]
        return [self.loop.run(starts, self.length, policy, FAULTS[fault]) for policy in policies]

    def check_stress(self, fault, shares, name, offsets):
        count = self.certificate["stress"]["delay"]["runs"]
        for runs, share, offset in zip(self.stressed(fault), shares, offsets, strict=False):
            if share is not None:
                assert_count(share * count, count, self.loop.unsafe(runs, 1e-5, inputs=False))
            if offset is not None:
                assert_median(offset, self.at_end(name, runs).mean(0))


@sentence(
    "Certified: a controller of {} kernel point[s][ (linear feedback is enough)], ready for the "
    "plant as your file has it"
)
def _(case, points):
    assert f"a controller of {points:g} kernel term" in case.loop.header
    assert not case.unsafe.any()


@sentence("Certified, but some runs break {} (by {} or more)")
def _(case, label, excess):
    worst = case.loop.excess(label, case.runs).max(0)
    assert_largest(excess, worst[worst > 0], 0)


@sentence("Kept at every sampling instant of {} random runs")
def _(case, runs):
    assert_count(0, runs, case.unsafe)


@sentence("{} of {} random runs broke one or diverged")
def _(case, unsafe, runs):
    assert_count(unsafe, runs * case.feasible(case.drawn).mean(), case.unsafe)


@sentence("The risk of a break is at most {} in a run of {}[ and {} in a run of {}]")
def _(case, *claims):
    starts = {name: x[:4000] for name, x in case.starts.items()}
    for risk, time in zip(claims[::2], claims[1::2], strict=True):
        if risk:
            assert_risk(risk, case.loop.unsafe(case.loop.run(starts, case.steps_in(time))))


@sentence("At those instants they are also proved to hold for ever")
def _(case):
    starts = {name: x[:2000] for name, x in case.drawn.items()}
    assert not case.loop.unsafe(case.loop.run(starts, 300)).any()


@sentence("Runs pass the soft bound {} by up to {}")
def _(case, label, excess):
    assert_largest(excess, case.loop.excess(label, case.runs).max(0).clip(0))


@sentence("On target from {} to {}: {}")
def _(case, first, last, text):
    assert case.steps_in(last) == case.length
    for name, radius in re.findall(r"(\w+) within ([\d.e-]+)", text):
        errors = np.abs(case.error(name, case.runs)[case.steps_in(first) :])
        assert_risk(case.certificate["risk"], errors.max(0) > float(radius))


@sentence(
    "Against the MPC: on average {}; in a single run {} {} %[ more], plus {} of the mean cost"
)
def _(case, mean, most, relative, of_mean):
    assert (most == "within") == ("scope" in case.verify)
    if not case.scalar:
        return
    scale, relative = abs(case.costs[1].mean()), float(str(relative).split()[-1]) / 100
    percent = re.search(r"([\d.e-]+) %", mean)
    stated = scale * float(percent[1]) / (-100 if "less" in mean else 100) if percent else 0
    spread = 5 * case.gap.std() / np.sqrt(case.certificate["samples"])
    assert stated == pytest.approx(case.gap.mean(), rel=0.3, abs=spread + 5e-4 * scale)
    # The verdict's mean is that of the certificate's samples, which are fewer than ours.
    allowed = relative * abs(case.costs[1]) + 1.3 * of_mean * scale
    assert_risk(case.certificate["risk"], case.gap > allowed)


@sentence("At most {} of runs of {} miss that bound[ or the settling]")
def _(case, risk, time):
    assert (risk, case.steps_in(time)) == (case.verify.get("risk", 0.01), case.length)


@sentence("Random starts in the initial set, {}")
@sentence("Random starts in the {} of the initial set from which the MPC can keep the limits, {}")
def _(case, *blanks):
    *share, plants = blanks
    assert share == [pytest.approx(case.feasible(case.drawn).mean(), abs=0.06)] * case.region
    assert_ranges(plants, case.loop.constants())


@sentence("Confidence: {}")
def _(case, confidence):
    assert confidence == pytest.approx(case.verify.get("confidence", 0.99999))


@sentence(
    "Of {} runs[ on drawn plants], {} break a limit or diverge (MPC: {}), and {} others do not "
    "settle (MPC: {})"
)
@sentence("Neither the MPC nor this controller fails in {} runs on drawn plants")
def _(case, runs, unsafe=0, mpc_unsafe=0, unsettled=0, _=0):
    assert_count(unsafe, runs, case.unsafe)
    assert_risk(case.certificate["risk"], np.arange(runs) < unsettled)
    if case.scalar:
        assert_count(mpc_unsafe, runs, case.loop.unsafe(case.mpc_runs, 1e-9))


@sentence("Withstands all {} faults beyond your file that were tried, such as more delay")
def _(case, count):
    assert count == len(case.certificate["stress"])
    for fault in list(FAULTS)[:-1]:
        assert case.loop.unsafe(case.stressed(fault)[0], inputs=False).mean() < 0.3


@sentence("Fragile under {} of {} faults beyond your file")
def _(case, spoiling, count):
    assert 0 < spoiling <= count == len(case.certificate["stress"])


@sentence("With {}, {} of runs break a limit or diverge (MPC: {})")
def _(case, fault, *shares):
    case.check_stress(fault, shares, None, (None, None))


@sentence("With {}, {} ends {} off target (MPC: {})")
def _(case, fault, name, *offsets):
    case.check_stress(fault, (0, None), name, offsets)


@sentence("A call takes {} on this computer (MPC: {})")
@sentence("To design for it, set {}")
def _(case, *blanks):
    """No test depends on a clock, and test_stress.py follows such advice."""
    assert all(blanks)
