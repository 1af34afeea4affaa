"""What the heading of a column says of its contents: a name, a unit, and words that only hint."""

import re
import unicodedata
from dataclasses import dataclass

OTHER_NAMES = {"time": "t", "flux": "f"}
PLACE_NAMES = {"position", "pos", "place", "location", "distance", "dist", "chainage", "milepost"}

# What a column may hold. `u` and `f` are a flux's two columns, and `value` is the last of any other table.
PLACE, TIME = frozenset("xyz"), frozenset("t")
STATE, FLOW = frozenset({"u", "value"}), frozenset({"f", "value"})
QUANTITY, LENGTH, LABEL = STATE | FLOW, PLACE | STATE, frozenset({"label"})
WORDS = {
    word: holds
    for holds, words in (
        *((frozenset(axis), axis) for axis in PLACE),
        (PLACE, " ".join(PLACE_NAMES) + " coordinate coord ort weg abstand posicion distancia"),
        (TIME, "t time times timestamp elapsed clock date pvi zeit temps tiempo tempo"),
        (STATE, "u k c rho ρ density densities occupancy concentration conc saturation sw area"),
        (STATE, "dichte konzentration densite densidad"),
        (FLOW, "f q fw flux flow flows flowrate discharge throughput fluss abfluss debit flujo caudal"),
        (QUANTITY, "v value reading speed velocity count counts passed inflow outflow temperature"),
        (LENGTH, "h depth height elevation"),
        (LABEL, "id index row"),
    )
    for word in words.split()
}
UNITS = {
    unit: holds
    for holds, units in (
        (TIME, "s sec secs second seconds ms min mins minute minutes"),
        (TIME, "h hr hrs hour hours d day days yr year years"),
        (LENGTH, "m km cm mm metre metres meter meters ft feet mi mile miles"),
        (QUANTITY, "m2 m3 l kg g mg mol veh vehicles cars pct percent vph vpkm vpm kmh mph mps"),
    )
    for unit in units.split()
}
BRACKETED = re.compile(r"([^(\[]*)[(\[]?([^)\]]*)")


@dataclass(frozen=True)
class Heading:
    """`Time_s [s]` has the `bare` text `time_s` and the `name` `t`.

    `hints` is what its words allow the column to hold, and `unit` what its unit does. Empty is anything.
    """

    text: str
    bare: str
    name: str
    hints: frozenset[str]
    unit: frozenset[str]
    spelt_out: bool  # a hint comes from a whole word, where a letter may stand for many things

    @classmethod
    def read(cls, text: str) -> "Heading":
        before, inside = BRACKETED.match(text).groups()  # type: ignore[union-attr]
        words = _words(before)
        end = len(words)
        while end > 1 and (words[end - 1] in UNITS or words[end - 1] in ("per", "in")):
            end -= 1
        if len("".join(words)) == 2 and words[0] not in PLACE | TIME:
            end = len(words)  # the s of `u_s` is a subscript
        name, known = "_".join(words[:end]), [word for word in words[:end] if word in WORDS]
        meanings = [WORDS[word] for word in known] or [frozenset()]
        # The words narrow each other, as in `x_position`, unless they disagree, as in `reading_time`.
        hints = frozenset.intersection(*meanings) or frozenset.union(*meanings)
        unit = _unit(inside or (before if "/" in before else " ".join(words[end:] or words)))
        spelt_out = any(len(word) > 1 for word in known)
        return cls(text, before.strip().lower(), OTHER_NAMES.get(name, name), hints, unit, spelt_out)

    def speaks_against(self, content: str) -> bool:
        allowed = self.hints or self.unit
        return bool(allowed) and content not in allowed

    def rules_out(self, variable: str) -> bool:
        """Whether this is plainly no column of x, y, z, t or u. Any axis may stand for another."""
        plain = self.spelt_out or (variable != "u" and self.name in PLACE | TIME)
        return plain and self.hints.isdisjoint(PLACE if variable in PLACE else {variable})


def _words(text: str) -> list[str]:
    """In lower case and without accents, whether spaces, signs or capitals part them."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^-\s_./,;:*$]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", letters).lower())


def _unit(text: str) -> frozenset[str]:
    """A ratio belongs to a quantity, and only one that holds a time can be a flux."""
    words = [word for word in _words(text) if word != "in"]
    if "/" in text or "per" in words or (len(words) > 1 and UNITS.keys() >= set(words)):
        return QUANTITY if any(UNITS.get(word) == TIME for word in words) else STATE
    return UNITS.get(" ".join(words), frozenset())
