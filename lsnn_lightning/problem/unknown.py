"""Data that nobody knows: the word `unknown`, and the states at which such a problem's law is examined."""

from collections.abc import Iterator, Mapping
from typing import Any

from lsnn_lightning.equations.coupled import Spans
from lsnn_lightning.equations.sides import UnknownSide
from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.expression import affine, variable
from lsnn_lightning.functions.formula import Formula, number
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.parameters import Parameters

Span = tuple[float, float]

# Shares of the readings' range, at each end. Noise takes readings past the states that a law allows.
TRIMS = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4)
# The ranges of a field of which nothing is known, by whether it is one of a system. There it is first taken
# to rest, as a momentum may, and the law tells how far the others move it. A depth or a density cannot be 0.
UNREAD = {False: ((0.0, 1.0), (1.0, 2.0)), True: ((0.0, 0.0), (1.0, 2.0))}


def is_unknown(given: Any, named: Parameters) -> bool:
    """Whether it is the word. That is not reserved: a parameter or a field of this name keeps its meaning."""
    said = isinstance(given, str) and given.strip().lower() == UnknownSide.name
    return said and all(name.lower() != UnknownSide.name for name in (*named.trees, *named.fields))


def says_unknown(given: Any, named: Parameters) -> bool:
    """Whether an initial value is `unknown`, or `{unknown: [lower, upper]}`."""
    return any(is_unknown(word, named) for word in (given if isinstance(given, Mapping) else [given]))


def read_span(key: str, given: Any, named: Parameters) -> Span | None:
    """The rough range that such a value states, if it does."""
    if not isinstance(given, Mapping):
        return None
    check_keys(key, given, [UnknownSide.name])
    key, ends = f"{key}.{UnknownSide.name}", given[UnknownSide.name]
    if isinstance(ends, list | tuple) and len(ends) == 2:
        lower, upper = (number(key, end, named) for end in ends)
        if lower < upper:
            return lower, upper
    raise InputError(f"{key}: expected the field's rough range, as [lower, upper], got {brief(ends)}")


def stand_in(key: str, axes: tuple[str, ...], ends: Span, span: Span) -> Function:
    """What takes the place of unknown initial values, wherever the law is examined at its data's states.

    It rises through the middle half of the field's `span` between the `ends` of x. The extremes of several
    fields may together make no state, as a gas with no pressure does. Nothing is ever fitted to it.
    """
    slope = (span[1] - span[0]) / 2 / (ends[1] - ends[0])
    return Formula(key, axes, affine(variable("x"), slope, (sum(span) - slope * sum(ends)) / 2))


def trial_ranges(read: Spans, unread: list[str], system: bool) -> Iterator[Spans]:
    """The ranges at which to try a law, the most natural first. `unread` are the fields that have none."""
    for trim in TRIMS if read else TRIMS[:1]:
        kept = {name: (a + trim * (b - a), b - trim * (b - a)) for name, (a, b) in read.items()}
        for guess in UNREAD[system][: 2 if unread else 1]:
            yield kept | dict.fromkeys(unread, guess)
