"""A site's table, from its file, its database or memory, with its guards on the columns' names."""

import functools
from pathlib import Path
from typing import Any

from peerd.core.errors import InputError, PublicError
from peerd.models.families import FAMILIES
from peerd.node.config import Config
from peerd.tables import FileOptions, Shard, read_shard, shard_from_arrays, shard_from_frame
from peerd.tables.building import build_shard
from peerd.tables.computing import Setting
from peerd.tables.loaded import Loaded
from peerd.tables.loading import collect
from peerd.tables.notices import Notice
from peerd.tables.opening import opener
from peerd.tables.readers.batch import Source
from peerd.tables.readers.database import open_database
from peerd.tables.readers.labels import column_key
from peerd.tables.recipe import SITE


def read_table(config: Config, peer: int, data: Any, *, is_site: bool) -> Shard:
    """`data` is a path, a frame or arrays; or None for the site's database."""
    is_by_site = column_key(config.problem.cluster or "") == SITE  # which no file need have
    is_plain = config.recipe.is_plain and not (config.policy.map or is_by_site)
    try:
        shard = _plain(config, peer, data) if is_plain else _built(config, peer, data, is_site)
    except InputError as error:
        if config.recipe.columns and not isinstance(error, PublicError):
            error.shared = "its data does not fit the study's columns"  # with no row and no name
        raise
    options = config.file_options(peer)
    if isinstance(data, Path) and config.shared_file_options(peer) not in (options, FileOptions()):
        text = f"the file settings of {config.path} give way to those of {config.policy_path}"
        shard.notices.append(Notice(text, "settings"))
    return shard


def load_table(config: Config, peer: int, data: Any) -> Loaded:
    """All of the codebook's columns that a standing site has and allows."""
    setting, options = (
        Setting(config.study.parsed, rules=config.policy.map),
        config.file_options(peer),
    )
    open = opener(data, options, setting.expected(config.recipe.columns), "y")
    table = setting.table(
        functools.cache(lambda: _database(config, peer)) if data is None else open
    )
    return Loaded(table, config.guards(peer).allows, setting.identifiers)


def _database(config: Config, peer: int) -> Source:
    assert config.database is not None and config.policy_path is not None
    folder = config.policy_path.absolute().parent
    return open_database(config.database, config.file_options(peer), folder)


def _plain(config: Config, peer: int, data: Any) -> Shard:
    problem, guards, options = config.problem, config.guards(peer), config.file_options(peer)
    common: dict[str, Any] = {"roles": problem.roles, "permit": guards.check_names}
    common["classify"] = FAMILIES[problem.model].classifies
    if isinstance(data, tuple | list):
        return shard_from_arrays(*data, table=problem, **common)
    if not isinstance(data, Path | None):
        return shard_from_frame(data, problem, **common)
    guards.check_settings(problem, has_target=data is None or data.suffix != ".npz")
    if data is not None:
        return read_shard(data, problem, options, **common)
    source = _database(config, peer)
    return collect(source, problem, case_sensitive=options.case_sensitive, beside={}, **common)


def _built(config: Config, peer: int, data: Any, is_site: bool) -> Shard:
    problem, guards, options = config.problem, config.guards(peer), config.file_options(peer)
    parsed = config.recipe.parsed
    named = parsed.named(problem, problem.roles)
    # Before the file is opened. Whether it has a column `site` shows only then.
    guards.check_names([name for name in named if column_key(name) != SITE])
    setting = Setting(parsed, config.recipe.sites[peer] if is_site else None, config.policy.map)
    expected = setting.expected(dict.fromkeys([*named, *config.recipe.columns]))
    # A `y` that comes apart from X is the formula's target, if that is a bare name.
    target = problem.target if parsed.formula is None else parsed.formula.target.expression.column
    open = opener(data, options, expected, target or "y")
    return build_shard(
        functools.cache(lambda: _database(config, peer)) if data is None else open,
        setting,
        problem,
        options,
        classify=FAMILIES[problem.model].classifies,
        roles=problem.roles,
        permit=guards.check_names,
        is_allowed=guards.allows,
        in_memory=not isinstance(data, Path | None),
    )
