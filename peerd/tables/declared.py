"""What a codebook settles before any file is read: that a fit is valid, and what levels it has."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from peerd.core.errors import InputError, PublicError
from peerd.tables.codebook.entries import Entry
from peerd.tables.description import Description
from peerd.tables.pooled_labels import Labels
from peerd.tables.readers.labels import column_key, is_number, listing, positions, quote
from peerd.tables.readers.options import TableOptions
from peerd.tables.recipe import SITE, Parsed, check_number
from peerd.tables.roles import Roles
from peerd.tables.schema import MISSING_LEVEL

CLASSES = ""  # the key of the target's labels, which no column has


def labels_of(description: Description) -> dict[str, Labels]:
    return description.levels | ({CLASSES: description.classes} if description.classes else {})


def with_labels(description: Description, labels: Mapping[str, Labels]) -> Description:
    levels = labels_of(description) | dict(labels)
    classes = levels.pop(CLASSES, None)
    return msgspec.structs.replace(description, levels=levels, classes=classes)


@dataclass(frozen=True)
class Declared:
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by key
    sites: tuple[str, ...] = ()
    needs_order: bool = False  # of the classes

    def hidden(self, own: Description) -> Description:
        """A site's description, without the labels that need not travel."""
        known = {key: labels for key, labels in labels_of(own).items() if key in self.levels}
        for key, labels in known.items():
            if (found := positions(labels.values, self.levels[key])).min(initial=0) < 0:
                raise InputError(
                    f"{quote(key) if key else 'the target'} has the value "
                    f"{quote(labels.values[int(np.argmin(found))])}, which is not among "
                    f"{listing(self.levels[key])}. Give its `levels` in the codebook",
                    shared="its data does not fit the study's columns",
                )
        return with_labels(own, dict.fromkeys(known, Labels((), True)))

    def shown(self, merged: Description) -> Description:
        """Everyone's, with those labels back in it."""
        labels = labels_of(merged)
        levels = {key: values for key, values in self.levels.items() if key in labels}
        is_sorted = self.needs_order and CLASSES in labels and CLASSES not in levels
        found = labels[CLASSES].settled() if is_sorted else []
        if len(found) > 2 and not all(map(is_number, found)):
            raise PublicError(
                "the target's classes are text, and the model needs their order. List them from "
                "lowest to highest, as `levels` in the codebook or in problem.classes"
            )
        if SITE in labels and SITE not in levels and {*labels[SITE].values} <= {*self.sites}:
            levels[SITE] = tuple(name for name in self.sites if name in labels[SITE].values)
        return with_labels(merged, {key: Labels.listed(values) for key, values in levels.items()})


def declare(
    parsed: Parsed, table: TableOptions, roles: Roles, *, classify: bool, listed: Collection[str]
) -> Declared:
    """The keys that are `listed` have their labels in other settings."""
    entries, sites = parsed.entries, tuple(parsed.recipe.sites.values())
    if not entries:
        return Declared(sites=sites)
    names = {column_key(name): name for name in parsed.recipe.columns}
    work = parsed.work(parsed.chosen(table, roles, parsed.offered), filters=True, spare=True)
    parsed.check_names(work, names, has_site=True)
    programs = parsed.programs(work, {key: e.type for key, e in entries.items()}, roles.grouping())
    levels = {}
    for name, variable in work.variables.items():
        found, is_target = programs.variables[name].type, name == table.target
        is_feature = not is_target and name not in roles.names()
        if (is_target and classify) or (is_feature and parsed.is_factor(variable, found)):
            key, own = CLASSES if is_target else column_key(name), variable.expression.column
            if key in listed and found.is_factor:
                raise InputError(
                    f"the codebook has the levels of {quote(name)}; list them only there"
                )
            entry = entries.get("" if own in work.derived else own or "", Entry())
            labels = found.labels() or entry.whole_values() or ("0", "1") * is_target
            if key not in listed and not labels:
                raise PublicError(
                    f"{quote(name)} is used as a factor, and with a codebook no site tells its "
                    "levels. Give it `levels` or a range of whole numbers there, derive it with "
                    "`case`, or list its levels in problem.levels"
                )
            if key not in listed:
                levels[key] = labels + (MISSING_LEVEL,) * (is_feature and table.missing == "mean")
        elif name not in roles.labelled():
            check_number(variable, found)
    return Declared(levels, sites)
