"""Seeded random roads with lane drops, closures, ramps and signals, in metres, seconds and vehicles."""

import numpy as np

from scripts.sweeps.random_problems import Dice, Drawn

# The flow at the free speed v and the jam density J, and about the critical density over J.
DIAGRAMS = {
    "triangle": ("min(v*u, w*(J - u))", 0.17),
    "trapezoid": ("min(min(v*u, 0.7*w*J), w*(J - u))", 0.14),
    "parabola": ("v*u*(1 - u/J)", 0.4),
    "cubic": ("v*u*(1 - u/J)**2", 0.3),
}


def corridor(seed):
    return _Road(seed).drawn(list(DIAGRAMS)[seed % len(DIAGRAMS)])


class _Road(Dice):
    def __init__(self, seed):
        super().__init__(seed)
        self.length, self.t_end = self.pick(2000, 5000, 10000), self.pick(300, 600, 900, 1800)

    def drawn(self, family):
        flux, critical = DIAGRAMS[family]
        lanes, jam, speed = self.pick(2, 3, 4), self.number(0.11, 0.15), self.pick(20, 25, 30, 33)
        # Past its jam density the cubic rises again, so nothing may push that one beyond it.
        may_overfill = family != "cubic"
        drops = [f"(x > {self.place()})" if self.pick(0, 1) else self.stretch(300, 1500)][
            : self.pick(0, 1, 1)
        ]
        closures = [f"({self.stretch(100, 800)} and {self.spell()})" for _ in range(self.pick(0, 1, 1, 2))]
        lost = " + ".join(drops + closures * may_overfill) or "0"
        factors = [f"where({self.signal()}, 0, 1)" for _ in range(self.pick(0, 0, 1, 2))]
        if factors:  # or an overfilled road would flow backward into a red light, where nothing holds it
            flux = flux.replace("(J - u)", "max(J - u, 0)").replace("(1 - u/J)", "max(1 - u/J, 0)")
        factors += [f"where({each}, {self.number(0, 0.7)}, 1)" for each in closures if not may_overfill]
        ramps = [self.ramp(may_overfill) for _ in range(self.pick(1, 1, 2, 3))]
        density = round(self.number(0.2, 1) * critical * jam * lanes, 4)
        inflow = self.pick(density, density, f"{density}*where({self.spell()}, 1, 0.4)")
        section = {
            "flux": "*".join([*factors, flux]),
            "source": " + ".join(ramps),
            "parameters": {
                "v": self.pick(speed, speed, f"where({self.stretch(300, 1500)}, 15, {speed})"),
                "w": self.number(4, 6),
                "J": f"{jam}*max({lanes} - ({lost}), 1)",
            },
            "domain": {"x": [0, self.length]},
            "t_end": self.t_end,
            "initial": self.pick(0, min(density, 0.9 * jam)),
            "boundary": {"x": [inflow, self.pick("outflow", 0)]},
        }
        return Drawn(family, section, 1e-4)

    def place(self):
        return int(self.number(0.1, 0.9) * self.length)

    def stretch(self, shortest, longest):
        start = self.place()
        return f"({start} < x < {start + int(self.number(shortest, longest))})"

    def spell(self):
        start, end = np.sort(self.rng.integers(self.t_end, size=2))
        return f"{start} < t < {end + 10}"

    def signal(self):
        cycle = self.pick(60, 90, 120)
        return (
            f"{self.stretch(5, 20)} and (t + {self.rng.integers(cycle)}) % {cycle} < {self.pick(20, 30, 40)}"
        )

    def ramp(self, may_overfill):
        """An on-ramp, which may yield to dense traffic or open for a while, or an off-ramp."""
        start, width = self.place(), self.pick(100, 200)
        flow = f"{self.number(0.05, 0.4)}/{width}"
        kinds = [f"{flow}*(1 - u/J)", f"-{self.number(1, 6)}/{width}*u"]
        kinds += [flow, flow, f"{flow}*({self.spell()})"] * may_overfill
        return f"where({start} < x < {start + width}, {self.pick(*kinds)}, 0)"
