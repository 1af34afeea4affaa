"""The shipped configs. The first line of each says what it shows."""

import json
import re
from importlib.resources import files

# In the order in which a newcomer might try them.
NAMES = (
    "relu_shock",
    "breaking_sine",
    "all_states",
    "trained_quadrants",
    "burgers_shock",
    "green_light",
    "red_light",
    "motorway",
    "buckley_leverett",
    "advection",
    "source",
    "table",
    "lane_drop",
    "signals",
    "layered_core",
    "three_slopes",
    "settling",
    "viscous_burgers",
    "dam_break",
    "sod",
    "tracer_column",
    "capillary_flood",
    "fit_road",
    "fit_core_flood",
    "fit_wave",
    "sweep_waves",
    "oblique_shock",
    "drifting_disc",
    "four_quadrants",
    "kpp",
    "slotted_disc",
    "swirl",
    "plume",
    "shock_3d",
)
DATA = re.compile(r"(?<=file: )synthetic_\w+\.csv")


def trains(text: str) -> bool:
    """Whether an example's method trains a network."""
    return "method: sampled" in text


def texts() -> dict[str, str]:
    """The text of each config by name. It gives shipped data by their whole path, to work from anywhere."""
    folder = files(__name__)

    def located(found: re.Match[str]) -> str:
        return json.dumps(str(folder.joinpath(found[0])), ensure_ascii=False)

    return {name: DATA.sub(located, folder.joinpath(f"{name}.yaml").read_text("utf-8")) for name in NAMES}
