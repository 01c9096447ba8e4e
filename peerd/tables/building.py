"""A site's shard, and later new rows, built by a recipe from the columns of a file."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.tables.codebook.entries import Entry
from peerd.tables.codebook.site_table import Rows, SiteTable
from peerd.tables.computing import Computed, Setting, Variables, compute
from peerd.tables.formulas.variables import Variable
from peerd.tables.loaded import Loaded
from peerd.tables.loading import Permit, collect, guarding_header
from peerd.tables.new_rows import Prepared, prepare
from peerd.tables.notices import Notice
from peerd.tables.opening import opener
from peerd.tables.readers.batch import Batch, Source
from peerd.tables.readers.labels import column_key
from peerd.tables.readers.options import FileOptions, TableOptions
from peerd.tables.recipe import SITE, Parsed
from peerd.tables.roles import Beside, Roles
from peerd.tables.schema import Schema
from peerd.tables.shard import Making, Shard


def build_shard(
    open: Callable[[], Source],
    setting: Setting,
    table: TableOptions,
    file: FileOptions,
    *,
    classify: bool,
    roles: Roles,
    permit: Permit = id,
    is_allowed: Callable[[str], bool] = bool,
    in_memory: bool = False,
) -> Shard:
    """Every column of a codebook is checked, if the file has it and it `is_allowed`.

    An identifier is read in any case, for the guards to count by.
    """
    parsed, site = setting.parsed, setting.table(open)
    if table.target is None and not (site.has("y") and site.source.had_target_apart):
        raise InputError("set `target` to the column that is to be predicted, or give a `formula`")
    table = msgspec.structs.replace(table, target=table.target or "y")
    also = [key for key in parsed.entries if site.has(key) and is_allowed(key)]
    also += filter(site.has, setting.identifiers)
    with guarding_header(site.source, file, table.features is None and not parsed.entries):
        variables, whole = computed_for(site, setting, table, classify, roles, permit, also)
    case_sensitive = True if parsed.entries or in_memory else file.case_sensitive
    shard = shard_of(
        site, parsed, table, variables, whole, classify, roles, case_sensitive, in_memory
    )
    assert shard.making is not None
    if parsed.entries or setting.rules:
        derived = set(map(column_key, parsed.derived))
        absent = [
            site.names[key] for key in parsed.entries if not (site.has(key) or key in derived)
        ]
        shard.making = replace(shard.making, lines=site.tallies.lines(absent))
    return shard


def computed_for(
    site: SiteTable | Loaded,
    setting: Setting,
    table: TableOptions,
    classify: bool,
    roles: Roles,
    permit: Permit = id,
    also: Iterable[str] = (),
) -> tuple[dict[str, Variable], Computed]:
    """A fit's variables, and their values in all rows."""
    parsed, offered = (
        setting.parsed,
        [n for key, n in site.names.items() if key not in site.unasked],
    )
    variables = parsed.chosen(table, roles, offered)
    # A codebook has checked the derived columns that nothing uses; otherwise only rows can.
    work = parsed.work(variables, filters=True, spare=not parsed.entries)
    permit([site.names[key] for key in work.inputs if key in site.names])
    labelled = {*roles.labelled(), *[table.target or ""] * classify}
    if not (parts := list(compute(setting, site, work, labelled, roles.grouping(), also))):
        raise InputError(f"{site.source.name} has no rows to fit")
    return variables, parts[0]


def shard_of(
    site: SiteTable | Loaded,
    parsed: Parsed,
    table: TableOptions,
    variables: Mapping[str, Variable],
    whole: Computed,
    classify: bool,
    roles: Roles,
    case_sensitive: bool | None = True,
    in_memory: bool = False,
) -> Shard:
    numbers, kept = whole.rows.row_numbers, slice(None) if whole.selected.all() else whole.selected
    rows = Rows(numbers[kept], {n: v[kept] for n, v in whole.rows.values.items()}, whole.rows.types)
    features = [name for name in variables if name not in (table.target, *roles.names())]
    known = {*site.names, *map(column_key, parsed.derived)}
    table = TableOptions(
        target=table.target,
        features=None if table.features is None else tuple(features),
        drop=tuple(name for name in table.drop if column_key(name) not in known),
        categorical=tuple(
            name
            for name, variable in variables.items()
            if (name in features and parsed.is_factor(variable, rows.types[name]))
            or (name == table.target and (variable.use == "factor" or rows.types[name].is_factor))
        ),
        missing=table.missing,
    )
    source = Variables(site, variables, lambda *_: [rows])
    try:
        shard = collect(source, table, classify, case_sensitive, roles, {}, id, in_memory)
    except InputError as error:
        causes = [notice.text for notice in source.notices if notice.kind == "undefined"]
        error.args = (". ".join([str(error), *causes[:1]]),)
        raise
    fitted = np.isin(numbers, shard.batch.row_numbers, kind="table")
    used = parsed.work({n: v for n, v in variables.items() if n not in roles.clusters()}).derived
    steps = {key: values[fitted] for key, values in whole.derived.items() if key in used}
    excluded = whole.people.count(whole.complete & ~fitted)
    if not shard.rows:
        text = f"{source.name} has no row that the fit can use, so this site adds nothing to it"
        shard.notices.append(Notice(text, "no_rows"))
    derived = Batch(np.empty((shard.rows, 0)), [], None, numbers[fitted], steps)
    shard.making = Making(excluded, derived, (), whole.people[fitted])
    return shard


def prepare_built(
    X: Any,
    file: FileOptions,
    setting: Setting,
    schema: Schema,
    table: TableOptions,
    roles: Roles,
    beside: Beside,
    *,
    with_target: bool,
) -> Iterator[Prepared]:
    """New rows from a path or a frame, with the variables that the fit had. No filter applies."""
    parsed, features = setting.parsed, [column.name for column in schema.columns or ()]
    needed = [*features, *filter(None, (roles.offset, roles.exposure))]
    variables = parsed.variables(
        dict.fromkeys([*needed, *roles.names(), table.target or "y"], "the model")
    )
    variables = {name: v for name, v in variables.items() if name not in beside}
    inputs = parsed.work(variables).inputs
    extra = {}
    if setting.site is None and SITE in inputs and parsed.entries and SITE not in parsed.entries:
        extra = {SITE: Entry(levels=tuple(parsed.recipe.sites.values()))}
    site = setting.table(opener(X, file, setting.expected(inputs), table.target or "y"), extra)

    def lacks(name: str) -> list[str]:
        keys = parsed.work({name: variables[name]}).inputs
        return [key for key in keys if not site.has(key) and (key != SITE or setting.site is None)]

    if any(SITE in lacks(name) for name in needed if name in variables):
        raise InputError(
            "this model depends on the site. Say which one the rows are from, with --site ID, "
            "site=ID from Python, or a column `site`"
        )
    variables = {name: v for name, v in variables.items() if name in needed or not lacks(name)}

    def parts(wanted: dict[str, Variable], labelled: set[str]) -> Iterator[Rows]:
        work = parsed.work(wanted)
        return (part.rows for part in compute(setting, site, work, labelled, roles.strata, None))

    source = Variables(site, variables, parts)
    return prepare(source, schema, table, roles, beside, with_target=with_target)
