"""R's data sets, divided over three sites with every cluster whole."""

import pandas as pd

from tests.simulator.standing import OFF, Standing
from tests.simulator.swarm import Swarm
from tests.support import r


def rows_of(name):
    """As package::name."""
    r.needs(name.split("::")[0])
    return r.dataset(name).rename(columns=lambda name: name.replace(".", "_"))


def divided(frame, by=None):
    """The third site has one cluster alone."""
    codes = pd.factorize(frame[by])[0] if by else frame.index.to_numpy()
    sites = (codes % 2 + 1) * (codes != 2) if by else codes % 3
    return [frame[sites == site] for site in (1, 2, 0)]


def pooled(frames):
    return pd.concat([x.assign(site=at) for at, x in enumerate(frames, 1)], ignore_index=True)


def codebook(frame, identifier=None, **levels):
    texts = {name: sorted(x.dropna().unique()) for name, x in frame.items() if x.dtype.kind == "O"}
    book = {name: {} for name in frame}
    book |= {name: {"levels": x} for name, x in (texts | levels).items()}
    return book | ({identifier: {"identifier": True}} if identifier else {})


def one_off(frames, formula, solver=None, columns=None, **problem):
    """Masked, by peers whose last bits differ."""
    problem = {"formula": formula, **problem}
    kinds = {"keys": True, "last_bits": True, "columns": columns or {}}
    return Swarm(frames, problem, solver or {}, **kinds).run()


def standing(frames, columns, *requests):
    return Standing(frames, columns, OFF).answers(*requests)
