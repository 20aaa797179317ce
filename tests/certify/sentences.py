"""Every sentence of a summary, a claim and a report, each with a check that recomputes it.

A check gets a `Case` and the sentence's blanks. It uses the problem file, the exported C and the
textbook's optimal law for these scalar plants. Only counts of past work come from the certificate.
"""

import ctypes
import re
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from plain_loop import Fault, PlainLoop, value
from scipy.linalg import solve_discrete_are
from scipy.stats import beta, binomtest, fisher_exact

RUNS, CHECKS = 20_000, {}
FAULTS = {
    "one more step of delay": Fault(delay=True),
    "an input gain of 0.8": Fault(gain=0.8),
    "an input gain of 1.2": Fault(gain=1.2),
    "a load of 3 % of each input's range": Fault(load=0.03),
    "noise of 1 % of each reading's scale": Fault(noise=0.01),
}


def sentence(template, seen_in):
    """`{}` stands for any text, and `[...]` is optional. The problem `seen_in` must print it.

    Without one, it is printed only if some sample happens to fail.
    """
    pattern = re.escape(template).replace(r"\{\}", "(.+?)")
    pattern = pattern.replace(r"\[", "(?:").replace(r"\]", ")?")

    def register(check):
        CHECKS[template] = re.compile(pattern), check, seen_in
        return check

    return register


def check_text(case, text):
    """Check each sentence, and return the templates that were met."""
    met = set()
    for printed in filter(None, re.split(r"\.(?: |$)", " ".join(text.split()))):
        fits = [(t, found) for t, (p, *_) in CHECKS.items() if (found := p.fullmatch(printed))]
        assert fits, f"no check for: {printed}"
        template, found = max(fits, key=lambda fit: len(fit[0]))
        try:
            CHECKS[template][1](case, *map(number, found.groups()))
        except AssertionError as error:
            raise AssertionError(f"false: {printed}") from error
        met.add(template)
    return met


def number(text):
    """A number with its unit, or a percentage, as a float. Other text stays as it is."""
    found = re.fullmatch(r"(-?[\d,.]+(?:e[-+]\d+)?)(?: (%|m))?", text or "")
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

    @cached_property
    def failed(self):
        failed, allowed = self.unsafe.copy(), self.certificate["allowance"]
        for name, radius in (self.certificate["settling"] or {"radius": {}})["radius"].items():
            failed |= self.at_end(name).max(0) > radius
        if self.scalar:
            failed |= self.gap > allowed["absolute"] + allowed["relative"] * abs(self.costs[1])
        return failed

    def run_from(self, text):
        """The run from a start in words, such as `x = 1, p = 0.5`."""
        pairs = re.findall(r"(\w+) = ([-+.\de]+)", text)
        return self.loop.run({name: np.array([float(x)]) for name, x in pairs}, self.length)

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

    def check_starts(self, text):
        if not self.region:
            assert text == "the initial set"
            return
        share = re.fullmatch(r"the feasible part of the initial set \(about (.+) of it\)", text)[1]
        assert number(share) == pytest.approx(self.feasible(self.drawn).mean(), abs=0.05)

    def check_allowance(self, absolute, relative):
        assert relative == 0.02
        assert 0 <= absolute - self.certificate["allowance"]["absolute"] <= 1e-5 * absolute

    def check_risk(self, risk, confidence):
        assert risk == pytest.approx(self.verify.get("risk", 0.01))
        assert confidence == pytest.approx(self.verify.get("confidence", 0.99999))
        assert_risk(risk, self.failed)

    def check_points(self, points):
        assert f"a controller of {points:g} kernel term" in self.loop.header


# The claims


@sentence(
    "Certified: a controller of {} point[s] fails in at most {} of runs from {}, with "
    "confidence {}",
    "rare",
)
def _(case, points, risk, starts, confidence):
    case.check_points(points)
    case.check_starts(starts)
    case.check_risk(risk, confidence)


@sentence(
    "With confidence {}, a run of {} steps from a start uniform in {} fails with probability at "
    "most {}",
    "rare",
)
def _(case, confidence, steps, starts, risk):
    assert steps == case.length
    case.check_starts(starts)
    case.check_risk(risk, confidence)


@sentence(
    "A run fails if it breaks a constraint or diverges, or if its cost over {} steps[, with "
    "mpc.terminal_cost,] {} that of the MPC from the same start by more than {} plus {} of "
    "the MPC's cost",
    "hull_soft",
)
def _(case, steps, verb, absolute, relative):
    assert (steps, verb) == (case.steps, "differs from" if "scope" in case.verify else "exceeds")
    case.check_allowance(absolute, relative)


@sentence(
    "Within the same confidence, a run of {} steps breaks a constraint or diverges with "
    "probability at most {}",
    "rare",
)
def _(case, steps, risk):
    assert steps == case.length
    assert_risk(risk, case.unsafe)


@sentence("It also fails if it lags far behind the MPC's run, or does not settle", "unpinned")
def _(case):
    for name, radius in case.certificate["settling"]["radius"].items() if case.scalar else ():
        window = slice(case.steps * 3 // 4, case.steps + 1)
        law, mpc = (np.abs(case.error(name, runs)[window]) for runs in (case.runs, case.mpc_runs))
        assert_risk(case.certificate["risk"], law[-1] > radius + 1.5 * mpc.max(0))


@sentence("The boxes around {} sampled runs lie within the states' hard bounds", "hull_soft")
def _(case, samples):
    assert samples == case.certificate["samples"]
    assert not case.unsafe.any()


@sentence(
    "From a state that is uniform in their union and feasible for the MPC, the probability that a "
    "run of {} steps breaks a constraint on inputs alone, goes non-finite or misses that cost gap "
    "is also at most {}",
    "hull_soft",
)
def _(case, steps, risk):
    x = case.runs["x"][: int(steps) + 1]
    tried = np.linspace(x.min(), x.max(), 4000)
    inside = ((x.min(1)[:, None] <= tried) & (tried <= x.max(1)[:, None])).any(0)
    law, mpc = (case.loop.run({"x": tried[inside]}, case.steps, p) for p in (None, case.optimal))
    costs, allowed = [case.loop.cost(r, 0) for r in (law, mpc)], case.certificate["allowance"]
    dear = abs(costs[0] - costs[1]) > allowed["absolute"] + allowed["relative"] * costs[1]
    assert_risk(risk, dear | case.loop.unsafe(law))


@sentence(
    "The limit {} is known to break: in the worst run seen, by {} ({} of the allowed range)", "rare"
)
def _(case, label, excess, share):
    worst = case.loop.excess(label, case.runs).max(0)
    assert_largest(excess, worst[worst > 0], 0)
    assert share == pytest.approx(excess / np.ptp(case.loop.states["x"]["bounds"]), rel=0.1)


# What the claims cover


@sentence("The model's step is dt = {}", "rare")
def _(case, dt):
    assert dt == case.file["plant"]["dt"]


@sentence("The initial set is {}", "delay_box")
def _(case, text):
    loads = {name: ends for name, ends in case.loop.constants().items() if name.endswith("_load")}
    assert_ranges(text, case.loop.ranges() | loads)
    rules = [rule.split(" = ") for rule in text.split("; ")[1:]]
    named = {*intervals(text), *(name for *names, _ in rules for name in names)}
    assert named == set(case.loop.arguments)
    for *names, rule in rules:
        assert all((case.starts[name] == value(rule, case.starts)).all() for name in names)


@sentence(
    "A start is feasible if the MPC finds a plan from it that keeps the limits, and its own "
    "nominal run then keeps them too",
    "rare",
)
def _(case):
    assert not case.loop.unsafe(case.mpc_runs, 1e-12).any()


@sentence("The constraints are {}", "rare")
def _(case, text):
    assert text == ", ".join(case.loop.limits())


@sentence(
    "{} is soft, and no part of the claim[: the runs that passed left it by up to {}, for up to {} "
    "step[s]]",
    "hull_soft",
)
def _(case, label, excess, steps):
    assert label in case.loop.limits(soft=True)
    beyond = case.loop.excess(label, case.runs)
    assert_largest(excess or 0, beyond.max(0).clip(0))
    assert_largest(steps or 0, (beyond > 0).sum(0))


@sentence("A run has settled if, from step {} to step {}, it keeps {}", "skip_band")
def _(case, first, last, text):
    assert (first, last) == (case.length - case.hold + 1, case.length)
    for part in text.split(", "):
        words = r"(\w+) within (\S+) of (.+?)(?: and within (\S+) of some one value)?"
        name, radius, goal, band = map(number, re.fullmatch(words, part).groups())
        if case.name == "economic":
            assert goal in ("its steady state", "1 (where the MPC rests)")
        else:
            assert goal == "its target"
        assert (case.at_end(name)[:, ~case.failed] <= radius).all()
        assert not band or (np.ptp(case.runs[name][-case.hold :], axis=0) <= 2 * band).all()


@sentence("At each of the first {} steps, {}", "sensed")
def _(case, steps, text):
    goal, feed = case.file["parameters"].values()
    assert steps == case.steps
    assert text == (
        f"goal is drawn anew with probability {goal['change']} and "
        f"feed drifts by a uniform amount of at most {feed['rate']}"
    )


@sentence(
    "Parameters ({}) are held during a run: the claim does not cover a value that changes",
    "skip_band",
)
def _(case, names):
    assert names.split(", ") == [n for n, p in case.file["parameters"].items() if [*p] == ["range"]]


@sentence("Disturbances ({}) are uniform and independent at each step", "sensed")
def _(case, text):
    assert_ranges(text, {name: item["range"] for name, item in case.file["disturbances"].items()})


@sentence("Uncertain constants ({}) are uniform and drawn once per run", "sensed")
def _(case, text):
    assert_ranges(text, {name: item["range"] for name, item in case.file["uncertain"].items()})


@sentence("Loads ({}) add to the inputs, and are unknown and constant in a run", "sensed")
def _(case, text):
    assert_ranges(text, {"u": case.loop.constants()["u_load"]})


@sentence(
    "Both controllers see the state through the same estimator, from sensors with uniform errors "
    "({})",
    "sensed",
)
def _(case, text):
    assert text == ", ".join(
        f"{n} ±{sensor['noise']}" for n, sensor in case.file["sensors"].items()
    )


@sentence(
    "The controller is told the input that was held before step 0: with the step function, call "
    "NAME_applied after the reset",
    "delay_box",
)
def _(case):
    memory, held = (ctypes.c_double * 1000)(), np.array([0.7])
    u, y = np.zeros(1), np.array([0.05])
    for function, *arguments in (
        ("reset",),
        ("applied", held.ctypes),
        ("step", y.ctypes, u.ctypes),
    ):
        getattr(case.loop.library, f"{case.name}_{function}")(memory, *arguments)
    assert u == case.run_from("x = 0.05, u_prev = 0.7, u_prev2 = 0.7")["u"][0]


@sentence("The controller and the MPC meet the same draws", "sensed")
def _(case):
    # With draws of their own, their costs would differ by about as much as they spread.
    assert abs(case.certificate["cost_gap"]["max"]) < 0.5 * case.certificate["mpc_cost"]


@sentence("The runs were those of the compiled C code, in {}", "rare")
def _(case, precision):
    assert (precision, "typedef double" in case.loop.header) == ("float64", True)
    assert case.loop.source_hash == case.certificate["hashes"]["c_source"]


@sentence("The SHA-256 of {}.c is {}", "rare")
def _(case, name, digest):
    assert (name, digest) == (case.name, case.loop.source_hash)


# The summary's rows


@sentence("{} of {} fresh runs failed", "rare")
def _(case, failures, samples):
    assert_count(failures, samples, case.failed)


@sentence("The test allows {}", None)
def _(case, allowed):
    bound = beta.ppf(case.verify["confidence"], allowed + 1, case.certificate["samples"] - allowed)
    assert case.certificate["failures"] <= allowed
    assert bound <= case.verify["risk"]


@sentence(
    "{} of {} further runs [had a feasible start and ]broke a limit or diverged: the risk is at "
    "most {}",
    "rare",
)
def _(case, failures, samples, risk):
    share, confidence = case.feasible(case.drawn).mean(), case.verify.get("confidence", 0.99999)
    assert_count(failures, samples * share, case.unsafe)
    assert risk >= beta.ppf(confidence, failures + 1, samples - failures) / share
    assert_risk(risk, case.unsafe)


@sentence("That misses the aim of {}: set verify.safety_risk to insist", "rare")
def _(case, aim):
    assert case.certificate["safety"]["risk"] > aim == 1e-4


@sentence("{} breaks worst from {}: to keep it, set states.x.margin: {}", "rare")
def _(case, label, start, margin):
    excess = case.loop.excess(label, case.run_from(start)).max()
    assert excess == pytest.approx(case.certificate["broken_limits"][label]["excess"], abs=1e-5)
    assert margin > case.loop.excess(label, case.runs).max()


@sentence("Raise design.max_points too: it ran out", "rare")
def _(case):
    case.check_points(case.file["design"]["max_points"])


@sentence("Cost and settling are those of the rest", None)
def _(case):
    assert case.failed.any()


@sentence("Over {} steps it {} the MPC's by {} on average, {} at worst", "unpinned")
def _(case, steps, verb, mean, worst):
    assert (steps, verb) == (case.steps, "differs from" if "scope" in case.verify else "exceeds")
    if case.scalar:
        gap, noise = case.gap[~case.failed], 1e-6 * abs(case.costs[1]).mean()
        spread = 5 * gap.std() / np.sqrt(case.certificate["samples"])
        assert mean == pytest.approx(gap.mean(), rel=0.01, abs=spread + noise)
        assert_largest(worst, gap, noise)


@sentence("A run of the MPC costs about {}", "rare")
def _(case, cost):
    if case.scalar:
        assert cost == pytest.approx(case.costs[1].mean(), rel=0.05, abs=case.costs[1].std() / 2)


@sentence("The allowance is {} plus {} of the MPC's cost", "rare")
def _(case, absolute, relative):
    case.check_allowance(absolute, relative)


@sentence(
    "From step {} to step {}, {} comes closest to its allowed error: {} of {}", "curved_target"
)
def _(case, first, last, name, error, radius):
    assert (first, last) == (case.length - case.hold + 1, case.length)
    assert_largest(error, case.at_end(name).max(0)[~case.failed], 1e-12)
    assert 1 <= radius / case.certificate["settling"]["radius"][name] + 1e-12 <= 1.1


@sentence("The median error of {} runs, at these steps:", "rare")
def _(case, runs):
    assert all(output["runs"] == runs for output in case.certificate["tracking"].values())


def check_tracking(case, rows):
    """The rows of the summary's table, its heading first."""
    for name, reference, _, *sizes in rows[1:]:
        assert (reference == "target") == (case.name != "economic")
        for heading, size in zip(rows[0][-len(sizes) :], sizes, strict=True):
            who, step = heading.split(" at ")
            if who == "law" or case.scalar:
                errors = case.error(name.split()[0], case.runs if who == "law" else case.mpc_runs)
                assert_median(float(size), np.abs(errors[int(step)]))


@sentence(
    "With {}, {} of runs break a limit or diverge (MPC: {})[ and {} ends {} off (MPC: {})]", "rare"
)
def _(case, fault, share, mpc_share, name, *offsets):
    case.check_stress(fault, (share, mpc_share), name, offsets)


@sentence("With {}, {} ends {} off (MPC: {})", "delay_box")
def _(case, fault, name, *offsets):
    case.check_stress(fault, (0, 0), name, offsets)


@sentence("No fault that was tried spoils the loop: delay, input gain, load or noise", "hull_soft")
def _(case):
    for fault in list(FAULTS)[:-1]:
        runs = case.stressed(fault)[0]
        assert case.loop.unsafe(runs, inputs=False).mean() < 0.2
        for name, radius in case.certificate["settling"]["radius"].items():
            assert np.quantile(case.at_end(name, runs).mean(0), 0.2) <= radius


@sentence("To design for it, set {}", "rare")
def _(case, settings):
    # test_stress.py follows such advice.
    for setting in settings.split(" and "):
        assert re.match(r"(inputs|states|outputs|mpc|sensors|uncertain|constraints)\S*: ", setting)


# The proof


def assert_safe_for_long(case, share):
    runs = case.loop.run({name: x[:2000] for name, x in case.drawn.items()}, 300)
    assert_risk(max(1 - share, 1e-12), case.loop.unsafe(runs))
    return runs


def assert_ends_within(case, runs, text):
    safe = ~case.loop.unsafe(runs)
    for name, size in (part.split() for part in text.split(", ")):
        assert name in case.loop.outputs
        assert np.abs(case.error(name, runs)[-1, safe]).max() <= float(size)


@sentence(
    "Every run of the discrete model from the initial set keeps all limits for ever", "delay_box"
)
def _(case):
    assert_safe_for_long(case, 1)


@sentence("Runs from {} of the initial set keep all limits for ever", "rare")
def _(case, share):
    assert_safe_for_long(case, share)


@sentence(
    "Proved: every run of the discrete model from the initial set keeps all constraints for ever, "
    "and ends up this close to the target: {}",
    "skip_band",
)
def _(case, text):
    assert_ends_within(case, assert_safe_for_long(case, 1), text)


@sentence(
    "The proof holds on {} of the initial set: every run of the discrete model from there keeps "
    "all constraints for ever, and ends up this close to the target: {}",
    "rare",
)
def _(case, share, text):
    assert_ends_within(case, assert_safe_for_long(case, share), text)


@sentence("That part holds {} of {} random feasible starts", "rare")
def _(case, share, samples):
    assert_risk(max(1 - share, 0) + 3 / np.sqrt(samples), case.unsafe)


@sentence("[Refuted: ]{} is broken at step {}, by {}, from the start {}", "rare")
def _(case, label, step, excess, start):
    beyond = case.loop.excess(label, case.run_from(start))[:, 0]
    assert (beyond > 0).argmax() == step
    assert beyond[int(step)] == pytest.approx(excess, rel=0.01, abs=1e-5)


@sentence("[No proof: ]verify.proof is off", "economic")
def _(case):
    assert case.verify["proof"] == "off"


@sentence(
    "[No proof: ]the proof does not cover a loop with an estimator, for sensors or against offsets",
    "sensed",
)
def _(case):
    assert "sensors" in case.file


@sentence("The claim is statistical", "rare")
@sentence("It holds for the stated model and initial set, and is no proof", "rare")
def _(case):
    assert case.certificate["proof"]["status"] != "proved"


@sentence("The cost gap and the time to settle are statistical", "delay_box")
@sentence("All holds for the stated model", "delay_box")
def _(case):
    assert case.certificate["proof"]["status"] == "proved"


# Notices


@sentence("The hard limits of {} have no margin", "rare")
def _(case, keys):
    hard = {n: s for n, s in case.loop.states.items() if "bounds" in s and "soft" not in s}
    assert re.findall(r"states\.(\w+)", keys) == [n for n in hard if "margin" not in hard[n]]


@sentence(
    "The MPC has no terminal set, since there is no LQR: the target lies on the limit {}",
    "economic",
)
@sentence("There is no LQR, since the target lies on the limit {}", "economic")
def _(case, label):
    assert case.loop.excess(label, case.mpc_runs)[-1] == pytest.approx(0, abs=1e-9)


@sentence("The prior is a linear least-squares fit to the MPC's inputs", "economic")
def _(case):
    assert case.certificate["prior"] == "linear"


@sentence("A margin gives room", "rare")
@sentence(
    "Where the MPC runs along one, the law has no room for its error, and may need more points or "
    "break it",
    "rare",
)
def _(case):
    assert any("margin" not in state for state in case.loop.states.values())


@sentence("The controller is the clipped LQR, and has no kernel terms", "rare")
def _(case):
    case.check_points(0)
    u = case.runs["u"][0]
    free = (u > u.min()) & (u < u.max())
    if "parameters" not in case.file and free.any():
        z = np.column_stack([np.ones(len(u)), *case.starts.values()])[free]
        assert z @ np.linalg.lstsq(z, u[free])[0] == pytest.approx(u[free], abs=1e-9)


@sentence(
    "The law is not pinned to the target, and the loop has[, with the parameters in mid-range,] an "
    "equilibrium at x = {} (offset {})",
    "unpinned",
)
def _(case, place, offset):
    x = case.loop.run({"x": np.array([place * 1.01])}, 3000)["x"][-1]
    assert (place, offset) == (pytest.approx(x[0], rel=2e-3),) * 2


@sentence("Its spectral radius there is {}", "unpinned")
def _(case, radius):
    x = case.certificate["equilibrium"]["state"][0] + np.array([-1e-6, 1e-6])
    slope = np.diff(case.loop.run({"x": x}, 1)["x"][1])[0] / 2e-6
    assert radius == pytest.approx(abs(slope), abs=2e-4)


@sentence(
    "Warning: some runs end within {} of the limit {}, which has no margin, so a small error in "
    "the model breaks it",
    "economic",
)
def _(case, room, label):
    assert "margin" not in case.loop.states[label.split()[0]]
    assert -case.loop.excess(label, case.runs)[-1].max() <= room + 1e-9


@sentence("Set states.{}.margin", "economic")
def _(case, name):
    assert "bounds" in case.loop.states[name]


# The report's own paragraphs. `check_report` recomputes its table by these definitions.


@sentence("Both controllers met each fault from the same {} starts", "rare")
def _(case, runs):
    assert {fault["runs"] for fault in case.certificate["stress"].values()} == {runs}


@sentence("A run is bad if it breaks a limit on the states or diverges", "rare")
@sentence("An offset is the median run's mean error at its end", "rare")
def _(case):
    stated = case.certificate["stress"]["gain_high"]["law"]
    for name, offset in stated["offset"].items():
        case.check_stress("an input gain of 1.2", [stated["bad_share"]], name, [offset])


@sentence("This is no part of the claim", "rare")
def _(case):
    assert not any(fault in case.certificate["claim"] for fault in FAULTS)


@sentence("It is in export/, is C99 in {}, and needs only libm", "rare")
def _(case, precision):
    # PlainLoop has built it so.
    assert (precision, "typedef double" in case.loop.header) == ("float64", True)


@sentence("Build {} and {} with this, and run {} on your target first", "rare")
def _(case, *names):
    assert all((case.folder / "export" / name).exists() for name in names)


@sentence("Design runs guide the design and carry no claim", "rare")
@sentence("Only fresh samples count for the certificate", "rare")
def _(case):
    designed_on = pd.read_parquet(case.folder / "starts.parquet")["x"]
    assert case.certificate["claims"][0]["worst_start"][0] not in set(designed_on)


@sentence("The audit passed", "rare")
def _(case):
    assert case.certificate["audit"]["fails"] == 0


@sentence("IPOPT repeated {} cold and {} warm solves of the batch solver", "rare")
def _(case, cold, warm):
    outcomes = ("agrees", "no_worse", "poorer", "unchecked", "fails")
    assert cold + warm == sum(case.certificate["audit"][outcome] for outcome in outcomes)
