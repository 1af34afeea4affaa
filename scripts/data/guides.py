"""Write the synthetic files of docs/guides.md, each laid out as its field usually saves it.

    python -m scripts.data.guides

They are closed forms with seeded noise. Nothing of the package is used.
"""

import argparse
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[2] / "docs" / "data"
CORE = {"n_water": 2.8, "n_oil": 1.9, "krw_end": 0.35}
COLUMN = {"porosity": 0.36, "dispersivity": 0.45}


def counts(random):
    """A detector's export: vehicles in each five minutes of a morning, with a peak at 07:45."""
    minutes = np.arange(0, 300, 5)
    vehicles = random.poisson(130 + 150 * np.exp(-(((minutes - 165) / 50) ** 2)))
    times = (datetime(2024, 3, 14, 5) + timedelta(minutes=int(each)) for each in minutes)
    return [
        "# Synthetic, not measured: Poisson counts about a morning peak",
        "5 Minutes,Flow (Veh/5 Minutes),# Lane Points,% Observed",
        *(f"3/14/2024 {t.hour}:{t:%M},{n},2,100" for t, n in zip(times, vehicles, strict=True)),
    ]


def flood(random, n_water, n_oil, krw_end):
    """A laboratory's sheet of a water flood, by Buckley and Leverett's solution. In cm, min, cP and darcy."""
    length, area, rate, movable, permeability = 10.0, 11.4, 0.5, 0.22 * 0.55, 0.12
    u = np.linspace(0, 1, 200_001)
    water, oil = krw_end * u**n_water / 1.0, (1 - u) ** n_oil / 8.0
    share = water / (water + oil)
    front = 1 + np.argmax(share[1:] / u[1:])
    speeds = np.gradient(share, u)[front:] * rate / (area * movable)
    x, rows = length * (np.arange(20_000) + 0.5) / 20_000, []
    for t in [*range(2, 31, 2), *range(35, 61, 5), *range(70, 181, 10)]:
        profile = np.interp(x / t, speeds[::-1], u[front:][::-1], right=0)
        produced = area * movable * length * profile.mean() + random.normal(0, 0.05)
        resistance = (1 / np.interp(profile, u, water + oil)).mean()
        drop = 101.325 * rate / 60 * length / (permeability * area) * resistance + random.normal(0, 0.3)
        rows.append(f"{t};{produced:.2f};{drop:.1f}".replace(".", ","))
    return [
        f"Synthetic, not measured: {n_water = }, {n_oil = } and {krw_end = }, plus noise",
        "Water flood at 0,5 mL/min",
        "",
        "Time;Oil;Pressure drop",
        "min;mL;kPa",
        *rows,
    ]


def effluent(random, porosity, dispersivity):
    """A logger's file of a pulse that leaves a column. In cm and hours.

    It is the pulse's Fourier transform times the transfer function for Danckwerts' conditions at both ends.
    """
    length, darcy, pulse, level, count = 30.0, 4.0, 1.5, 50.0, 4096
    s = 2j * np.pi * np.fft.rfftfreq(count, 1 / 6 / 8)[1:]
    peclet, stay = length / dispersivity, porosity * length / darcy
    q = np.sqrt(1 + 4 * s * stay / peclet)
    transfer = 4 * q * np.exp(peclet * (1 - q) / 2) / ((1 + q) ** 2 - (1 - q) ** 2 * np.exp(-peclet * q))
    curve = level * np.fft.irfft(np.r_[pulse, transfer * (1 - np.exp(-s * pulse)) / s]) * 6 * 8
    readings = [f"{each:.2f}" for each in curve[::8][:43] + random.normal(0, 0.4, 43)]
    readings[9] = readings[27] = "-999"
    times = (datetime(2024, 5, 21, 9, 30) + timedelta(minutes=10 * k) for k in range(len(readings)))
    return [
        f"# Synthetic, not measured: {porosity = } and {dispersivity = } cm, plus noise",
        "Date\tTime\tBromide (mg/L)\tTemperature (C)",
        *(f"{t:%d.%m.%Y}\t{t:%H:%M:%S}\t{c}\t20.1" for t, c in zip(times, readings, strict=True)),
    ]


def files():
    """The text of each, by name."""
    random = np.random.default_rng(0)
    lines = {
        "counts.csv": counts(random),
        "flood.csv": flood(random, **CORE),
        "effluent.txt": effluent(random, **COLUMN),
    }
    return {name: "\n".join(each) + "\n" for name, each in lines.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=FOLDER, metavar="DIR")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files().items():
        (folder / name).write_text(text, "utf-8")
