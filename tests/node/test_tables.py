import gzip

import numpy as np
import pandas as pd

from tests.support import problems


def test_four_sites_with_four_tools_give_the_clean_files_model(site):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, 20, (400, 2)).round(3), columns=["größe", "dose"])
    frame["ward"] = rng.choice(["north", "south", "east"], 400)
    frame["ill"] = (frame["dose"] + rng.normal(0, 20, 400) > 50).astype(int)
    parts = [frame[i : i + 100] for i in range(0, 400, 100)]
    for peer, part in enumerate(parts, 1):
        part.to_csv(site.folder / f"clean-{peer}.csv", index=False)
    problem = {"data": "clean-{id}.csv", "target": "ill", "categorical": ["ward"]}
    site.configure(4, problem, {"tolerance": 1e-9})
    site.run()
    clean = site.model()
    X = pd.get_dummies(frame.drop(columns="ill"), dtype=float).to_numpy()
    assert problems.relative_error(clean["coef"], problems.pooled_fit(X, frame["ill"])[0]) < 1e-6

    names = ["pandas.csv", "excel.csv", "unicode.txt.gz", "lake.parquet"]
    parts[0].to_csv(site.folder / names[0], encoding="utf-8-sig")
    german = parts[1].iloc[:, ::-1].to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    (site.folder / names[1]).write_bytes(f"Export März;;;\r\n\r\n{german};;;\r\n".encode("cp1252"))
    loud = parts[2].astype({"ill": float}).rename(columns=lambda name: f" {name.title()} ")
    text = loud.to_csv(sep="\t", index=False)
    (site.folder / names[2]).write_bytes(gzip.compress(text.encode("utf-16")))
    parts[3].astype({"ill": str}).to_parquet(site.folder / names[3])
    each = {peer: {"data": name} for peer, name in enumerate(names, 1)}
    site.configure(4, problem, {"tolerance": 1e-9}, each=each)
    for process in [site.start(peer, "--fresh") for peer in site.ids]:
        process.finish()
    for name in ("coef", "intercept"):
        np.testing.assert_allclose(site.model()[name], clean[name], rtol=1e-6)
    for name in ("features", "classes"):
        assert np.array_equal(site.model()[name], clean[name])
