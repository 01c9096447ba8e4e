"""Write site-1.csv to site-3.csv into the current folder, from data that scikit-learn ships."""

import numpy as np
from sklearn.datasets import load_breast_cancer

data = load_breast_cancer()
columns = dict(zip(data.feature_names, data.data.T, strict=True))
table = {
    "radius": columns["mean radius"],
    "texture": columns["mean texture"],
    "concavity": 100 * columns["mean concavity"],
    "symmetry": 100 * columns["mean symmetry"],
    "diagnosis": data.target_names[data.target],
}
rows = np.column_stack([v.round(4) if v.dtype.kind == "f" else v for v in table.values()])
for site, part in enumerate(np.split(rows, [120, 370]), 1):
    np.savetxt(f"site-{site}.csv", part, "%s", ",", header=",".join(table), comments="")
