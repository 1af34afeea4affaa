"""Small systems that the tests of training share."""

WATER = {
    "fields": ["h", "q"],
    "flux": {"h": "q", "q": "q**2/h + h**2/2"},
    "domain": {"x": [-1, 1]},
    "t_end": 0.6,
    "initial": {"h": "where(x < 0, 1, 0.1)", "q": 0},
    "boundary": "outflow",
    "exact": None,
}
CHANNEL = WATER | {
    "fields": ["h", "a", "b"],
    "flux": {"h": ["a", "b"], "a": ["a**2/h + h**2/2", "a*b/h"], "b": ["a*b/h", "b**2/h + h**2/2"]},
    "domain": {"x": [0, 1], "y": [0, 1]},
    "t_end": 0.3,
    "initial": {"h": "where(y < 0.5, 1, 0.3)", "a": 0, "b": 0},
    "boundary": "wall",
}
# A standing wave between two walls.
SOUND = {
    "fields": ["p", "v"],
    "parameters": {"c": 1},
    "flux": {"p": "c*v", "v": "c*p"},
    "domain": {"x": [0, 1]},
    "t_end": 0.5,
    "initial": {"p": "cos(pi*x)", "v": 0},
    "boundary": "wall",
    "exact": {"p": "cos(pi*x) * cos(pi*c*t)", "v": "sin(pi*x) * sin(pi*c*t)"},
}
