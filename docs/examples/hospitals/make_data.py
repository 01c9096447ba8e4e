"""Write the exports of five made-up hospitals into data/, beside this file.

No row is a real patient's. Each hospital has its own format, names, codes and units, which its
site-N.toml maps to the codebook in peers.toml.
"""

import csv
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

SIZES = {"north": 620, "east": 480, "south": 540, "west": 390, "harbour": 310}
MG_PER_MMOL, DAYS_PER_YEAR = 38.67, 365.25


def patients(name):
    """One hospital's rows, in the codebook's terms."""
    place, size = list(SIZES).index(name), SIZES[name]
    random = np.random.RandomState(place)  # whose numbers are the same in every NumPy
    age = random.normal(58 + place, 11, size).clip(25, 95).round()
    age[:6] = random.randint(14, 18, 6)
    male, smoker = random.rand(size) < 0.56, random.rand(size) < 0.3
    chol = random.normal(215 + 0.4 * (age - 60), 38).clip(100, 400).round()
    smoking = [0.7, 0.2, 1.1, 0.6, 0.9][place] * smoker
    log_odds = -1.1 + 0.1 * place + 0.05 * (age - 60) + 0.7 * male + 0.01 * (chol - 215) + smoking
    disease = random.rand(size) < 1 / (1 + np.exp(-log_odds))
    hazard = 0.05 * np.exp(0.04 * (age - 60) + 0.7 * disease + 0.4 * smoker)
    death, last_seen = random.exponential(1 / hazard), random.uniform(2, 8, size)
    days = np.ceil(np.minimum(death, last_seen) * DAYS_PER_YEAR)
    chol[random.rand(size) < 0.05] = np.nan
    return {
        "age": age.astype(int),
        "male": male,
        "smoker": smoker,
        "chol": chol,
        "disease": disease,
        "days": days.astype(int),
        "died": death < last_seen,
    }


def text(numbers, gap, decimal="."):
    return [gap if np.isnan(x) else f"{x:g}".replace(".", decimal) for x in numbers]


def write_text(path, columns, delimiter=",", encoding="utf-8"):
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [columns, *zip(*columns.values(), strict=True)]
        )


def north(p, folder):
    """Nearly the codebook's own."""
    columns = {
        "age": p["age"],
        "sex": np.where(p["male"], "male", "female"),
        "smoker": np.where(p["smoker"], "yes", "no"),
        "chol": text(p["chol"], ""),
        "disease": np.where(p["disease"], "yes", "no"),
        "days": p["days"],
        "died": p["died"].astype(int),
    }
    write_text(folder / "north.csv", columns)


def east(p, folder):
    """From a German spreadsheet, with semicolons, decimal commas and mmol/l."""
    columns = {
        "Alter": p["age"],
        "Geschlecht": np.where(p["male"], "männlich", "weiblich"),
        "Raucher": np.where(p["smoker"], "ja", "nein"),
        "Cholesterin": text((p["chol"] / MG_PER_MMOL).round(2), "", decimal=","),
        "KHK": np.where(p["disease"], "ja", "nein"),
        "Tage": p["days"],
        "Verstorben": np.where(p["died"], "ja", "nein"),
    }
    write_text(folder / "east.csv", columns, ";", "cp1252")


def south(p, folder):
    """From a warehouse, with typed columns, and two dates in place of a time."""
    seen = [date(2012, 1, 1) + timedelta(row) for row in range(len(p["age"]))]
    columns = {
        "age_at_visit": p["age"],
        "gender": np.where(p["male"], "M", "F"),
        "smokes": p["smoker"],
        "total_chol": pa.array(p["chol"], mask=np.isnan(p["chol"])),
        "cad": p["disease"],
        "visit": seen,
        "last_contact": [day + timedelta(int(n)) for day, n in zip(seen, p["days"], strict=True)],
        "deceased": p["died"],
    }
    pq.write_table(pa.table(columns), folder / "south.parquet")


def west(p, folder):
    """From a registry, with tabs, codes from 1, and 999 for a gap."""
    columns = {
        "AGE": p["age"],
        "SEX": 2 - p["male"],
        "SMK": 2 - p["smoker"],
        "TC": text(p["chol"], "999"),
        "DX": 2 - p["disease"],
        "FUDAYS": p["days"],
        "STATUS": 1 + p["died"],
    }
    write_text(folder / "west.tsv", columns, "\t")


def harbour(p, folder):
    """From a clinic's own list, with g/l and finer levels than the study's."""
    alternate = np.arange(len(p["age"])) % 3
    columns = {
        "Age (y)": p["age"],
        "Sex": np.where(p["male"], "m", "f"),
        "Tobacco": np.where(p["smoker"], "current", np.where(alternate, "never", "former")),
        "Chol (g/l)": text(p["chol"] / 100, "NA"),
        "Vessels": p["disease"] * (1 + alternate),
        "Follow-up (d)": p["days"],
        "Outcome": np.where(p["died"], "dead", "alive"),
    }
    write_text(folder / "harbour.csv", columns)


if __name__ == "__main__":
    folder = Path(__file__).parent / "data"
    folder.mkdir(exist_ok=True)
    for write in (north, east, south, west, harbour):
        write(patients(write.__name__), folder)
