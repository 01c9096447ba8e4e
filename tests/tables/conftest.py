import functools

import numpy as np
import pytest
from scipy import sparse

from peerd.core.errors import InputError
from peerd.tables import FileOptions, TableOptions, merge, read_shard, settle
from peerd.tables.new_rows import prepare_file


@pytest.fixture
def read(tmp_path):
    """Save text or bytes, and read them as a shard. Settings of both kinds are keywords."""

    def read(contents, *, classify=True, name="site.csv", **settings):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        file = {key: settings.pop(key) for key in FileOptions.__struct_fields__ if key in settings}
        table = TableOptions(**{"target": "label", **settings})
        return read_shard(path, table, FileOptions(**file), classify=classify)

    return read


@pytest.fixture
def agree():
    """The schema of shards that belong to peers 1, 2, ..."""

    def agree(*shards):
        descriptions = [shard.describe(peer) for peer, shard in enumerate(shards, 1)]
        return settle(functools.reduce(merge, descriptions))

    return agree


@pytest.fixture
def load(read, agree):
    """One file's schema, X and y."""

    def load(contents, **settings):
        shard = read(contents, **settings)
        schema = agree(shard)
        return schema, *shard.matrix(schema)

    return load


@pytest.fixture
def refusal(load):
    """The error that a file is refused with."""

    def refusal(contents, **settings):
        with pytest.raises(InputError) as caught:
            load(contents, **settings)
        return caught.value

    return refusal


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("peerd.tables.readers.text_blocks.BLOCK_BYTES", 64)


@pytest.fixture
def prepared(tmp_path):
    """The matrix that a model with this schema would predict a file from."""

    def prepared(contents, schema, **file):
        path = tmp_path / "new.csv"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        parts = prepare_file(path, schema, TableOptions(), FileOptions(**file), with_target=False)
        return np.vstack([sparse.csr_array(part.X).toarray() for part in parts])

    return prepared
