"""Another problem in a folder does not cost the results that were there."""

import peerd
from tests.models.families.test_oracles import study


def test_every_finished_result_is_kept_once(tmp_path):
    shards = [part for _, part in study("cox").groupby("site")]
    folder, stored = tmp_path / "peer-1", []
    for features in (["age"], ["dose"], ["dose"], ["age", "dose"]):
        peerd.run_swarm(
            shards, model="cox", target="y", event="died", features=features, out=tmp_path
        )
        stored.append([(folder / name).read_bytes() for name in ("model.npz", "baseline.csv")])
    for label, files in ((".previous-1", stored[0]), (".previous", stored[1]), ("", stored[3])):
        names = f"model{label}.npz", f"baseline{label}.csv"
        assert [(folder / name).read_bytes() for name in names] == files
    assert len(list(folder.glob("model*"))) == len(list(folder.glob("result*"))) == 3
