"""Seeded random problem files: small plants that mix all that a file can say about time.

Each has one tracked quantity for each input, and room to reach it, so that most can be certified.
"""

import numpy as np


class _Writer:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dt = float(self.rng.choice([0.1, 0.5, 1, 2]))
        self.file = {"name": f"random{seed}", "plant": {"dt": self.dt}}

    def chance(self, probability):
        return self.rng.random() < probability

    def number(self, low, high):
        return float(f"{self.rng.uniform(low, high):.3g}")

    def add(self, section, name, **keys):
        self.file.setdefault(section, {})[name] = keys
        return name

    def rough(self, value, probability=0.3):
        """A number as text, or now and then an uncertain constant round it."""
        if not (value and self.chance(probability)):
            return f"{value:.6g}"
        ends = [float(f"{value * factor:.3g}") for factor in (0.85, 1.15)]
        nominal = {"nominal": float(f"{value * 0.95:.3g}")} if self.chance(0.3) else {}
        name = f"c{len(self.file.get('uncertain', ()))}"
        return self.add("uncertain", name, range=sorted(ends), **nominal)

    def lag(self):
        return self.rough(self.dt * self.number(4, 10))

    def dead_time(self, most):
        """Whole steps as often as not."""
        steps = self.rng.integers(1, most + 1) if self.chance(0.5) else self.number(0.1, most)
        return round(float(self.dt * steps), 9)

    def input(self, name, *, relay):
        keys = {
            "bounds": [-4, 4],
            "initial": [-0.3, 0.3] if self.chance(0.3) else self.number(0, 0.3),
        }
        if relay:
            keys = {
                "levels": [-3, 0, 3],
                "initial": 0,
                "min_on": self.dt * int(self.rng.integers(3)),
            }
        elif self.chance(0.2):
            keys["rate"] = 1.5
        if self.chance(0.4):
            time = self.dead_time(2)
            keys["delay"] = [time, round(time + self.dead_time(1), 9)] if self.chance(0.5) else time
        if self.chance(0.25):
            keys["gain"] = [0.85, 1.15]
        if self.chance(0.3):
            keys["load"] = 0.05
        return self.add("inputs", name, **keys, weight=0.02, rate_weight=0.5)

    def parameter(self, name, size):
        kinds = [{}, {"rate": size / 20}, {"change": 0.02}, {"rate": size / 20, "preview": 4}]
        return self.add("parameters", name, range=[-size, size], **kinds[self.rng.integers(4)])

    def goal(self):
        return {
            "target": self.parameter("goal", 0.5) if self.chance(0.4) else self.number(-0.5, 0.5)
        }

    def upsets(self):
        """The names of a measured and of an unmeasured disturbance, each if there is one."""
        names = [self.parameter("feed", 0.2)] if self.chance(0.35) else []
        return names + (
            [self.add("disturbances", "gust", range=[-0.04, 0.06])] if self.chance(0.25) else []
        )

    def ratio(self, *, integrating):
        gain, fast = self.rough(self.number(0.7, 1.5)), self.dt
        if integrating:
            slope = f"{gain}/({10 * self.dt:g}*s)"
            return slope if self.chance(0.6) else f"{slope}/({self.rough(2 * fast)}*s + 1)"
        period = self.dt * self.number(2, 3)
        forms = [
            lambda: f"/({self.lag()}*s + 1)",
            lambda: f"/(({self.lag()}*s + 1)*({self.rough(2 * fast)}*s + 1))",
            lambda: f"*({self.rough(fast)}*s + 1)/({self.lag()}*s + 1)",
            lambda: f"*(1 - {self.rough(fast)}*s)/({self.lag()}*s + 1)^2",
            lambda: f"/({period**2:.3g}*s^2 + {self.rough(1.2 * period)}*s + 1)",
        ]
        return gain + forms[self.rng.integers(len(forms))]()

    def channel(self, signal, most, *, integrating=False):
        late = f"*exp(-{self.rough(self.dead_time(most))}*s)" if self.chance(0.7) else ""
        return f"{self.ratio(integrating=integrating)}{late}*{signal}"

    def transfer(self, relay):
        inputs = [self.input(name, relay=relay) for name in ("u", "v")[: 1 + self.chance(0.15)]]
        texts, upsets = {}, self.upsets()
        for name, own in zip(("y", "z"), inputs, strict=False):
            integrating, level = self.chance(0.3), self.number(0, 50)
            terms = [str(level), self.channel(f"({own} - 0.1)", 6, integrating=integrating)]
            terms += [f"0.3*{self.channel(other, 3)}" for other in inputs if other != own]
            terms += [
                self.channel(d, 3, integrating=integrating and self.chance(0.5)) for d in upsets
            ]
            target = self.goal() if name == "y" else {"target": 0}
            keys = {"target": f"{level} + {target['target']}", "noise": 0.01 * self.chance(0.5)}
            self.add("outputs", name, **keys, bounds=[level - 3, level + 3], margin=0.3)
            texts[name] = " + ".join(terms)
        self.file["plant"]["transfer"] = texts

    def equations(self, relay):
        push, discrete = self.input("u", relay=relay), self.chance(0.25)
        if self.chance(0.4):
            push = f"(0.6*u + 0.4*delay(u, {self.rough(self.dead_time(2), 0.5)}))"
        for name in self.upsets():
            late = name == "feed" and self.chance(0.5)
            push += f" + delay(feed, {self.rough(self.dead_time(2))})" if late else f" + {name}"
        leak = self.rng.choice(["x", "x + 0.2*x^3", "0.5*sin(x)", "0"])
        if discrete and leak == "x":
            leak = f"delay(x, {self.rough(self.dead_time(2), 0.5)})"
        rates = {"x": f"({self.rough(self.number(0.7, 1.5))}*({push}) - ({leak}))/{self.lag()}"}
        self.add("states", "x", initial=[-1, 1], bounds=[-3, 3], margin=0.3, **self.goal())
        if self.chance(0.4):
            rates["slow"] = f"(x - slow)/{self.dt * self.number(30, 80):.3g}"
            self.add("states", "slow", initial=[-0.5, 0.5], bounds=[-2, 2], margin=0.2, weight=0)
        if self.chance(0.5):
            late = f"delay(x, {self.rough(self.dead_time(2), 0.5)})" if self.chance(0.3) else "x"
            self.add("sensors", "probe", expr=f"2*{late} + 1", noise=0.01)
        if discrete:
            self.file["plant"]["next"] = {n: f"{n} + {self.dt}*{rate}" for n, rate in rates.items()}
        else:
            self.file["plant"] |= {"ode": rates, "substeps": 3}


def random_problem(seed):
    """The problem as a mapping, ready for `yaml.safe_dump(…, sort_keys=False)`."""
    writer = _Writer(seed)
    transfer, relay = writer.chance(0.5), writer.chance(0.1)
    (writer.transfer if transfer else writer.equations)(relay)
    tracked = writer.file["outputs"].values() if transfer else [writer.file["states"]["x"]]
    for item in tracked if relay else ():
        item["tolerance"] = 1.5
    mpc = {"horizon": 12, "offset_free": bool(transfer or writer.chance(0.5))}
    return writer.file | {"mpc": mpc, "verify": {"steps": 80}}
