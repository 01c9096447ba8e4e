"""What a site would send, in words for someone who has to approve it."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from peerd.core.text import printable
from peerd.models.families import FAMILIES
from peerd.network.collectives.masks import partners
from peerd.node.config import Config
from peerd.study.source import Source
from peerd.tables import Description
from peerd.tables.readers.labels import column_key


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), flush=True)


def code_to_run(config: Config, me: int) -> list[str]:
    """The settings that name code, unless the policy refuses it."""
    named = {"network.topology": config.network.topology or ""}
    named |= {} if config.peer(me).relay else {"problem.model": config.problem.model}
    code = {key: value for key, value in named.items() if ":" in value}
    for key, value in code.items():
        config.guards(me).check_code(key, value)
    return [f"{key} = {value!r}" for key, value in code.items()]


def recipe_lines(config: Config) -> list[str]:
    recipe = config.recipe
    lines = [f"formula: {recipe.formula}"] * (recipe.formula is not None)
    lines += [f"derive: {name} = {text}" for name, text in recipe.derive.items()]
    return lines + [f"where: {text}" for text in recipe.where]


def disclosure(
    config: Config, me: int, source: Source, data: Path | None, neighbours: Sequence[int] | None
) -> list[str]:
    """Nothing here runs the code that peers.toml names, which may choose the `neighbours`."""

    def names(peers: Sequence[int]) -> str:
        return (
            ", ".join(f"peer {p}" + " (a relay)" * config.peers[p].relay for p in peers) or "nobody"
        )

    lines = []
    if code := code_to_run(config, me):
        lines.append(
            f"peers.toml runs code here: {' and '.join(code)}. It can read and send all that this "
            "user can, whatever is said below, and this check runs it next. A policy with "
            "allow_code = false refuses it."
        )
    if config.peer(me).relay:
        relay = (
            "This peer is a relay. It has no rows, passes on the sites' sums, and gets the model."
        )
        return [*lines, relay]
    how = "encrypted" if config.peer(me).public_key else "NOT encrypted"
    whom = "its neighbours" if neighbours is None else names(neighbours)
    lines += reading(config, me, data, source.description)
    lines.append(f"What this site would send to {whom}, {how}. They pass it on to the others.")
    if any(notice.kind == "privacy" for notice in source.notices):
        lines.append(
            "  Some sums rest on so few rows that they can GIVE ROWS AWAY; see the warnings."
        )
    elif source.description is not None and not code:
        lines.append("  " + _rows_checked(config))
    failure = "the reason, which can name a file, a row number and a column"
    if config.guards(me).is_discreet or config.recipe.columns:
        failure = "only the kind of the failure"
    lines += [
        "  Readable by every peer:",
        "    - the settings of the fit, this site's id, and whether its data has changed",
        *(f"    - {text}" for text in _readable(config, source.description)),
        f"    - if the run fails here, {failure}",
    ]
    if config.wants_masks():
        others = names(partners(me, config.sites))
        lines.append("  Masked, so that any peer can read only the total over all sites:")
        closing = [f"  The masks are shared with {others}. Together, those could remove them."]
    else:
        lines.append(
            "  NOT masked, so that a peer can read this site's own, and work out rows from them:"
        )
        reason = config.why_no_masks() or "masked = false, unless another site asks for them"
        closing = [f"  There are no masks because {reason}."]
    lines += [f"    - {text}" for text in _summed(config, source.description)] + closing
    lines.append(
        "  Every peer learns the totals and the model. Those still describe this site alone"
    )
    lines.append("  wherever only it has a level, a class or a column's values.")
    if config.problem.site_effects:
        lines.append(
            "  With site_effects they give away this site's row count, means and outcome rate."
        )
    lines.append("  Two runs that differ in one row give that row away.")
    policy = config.policy
    guards = [f"{key} = {policy.limit(key):g}" for key in policy.guards]
    guards += [] if policy.columns is None else [f"only the columns {', '.join(policy.columns)}"]
    guards += [] if policy.allow_code else ["no code from peers.toml"]
    return [*lines, f"  Guards in force: {'; '.join(guards) or 'none'}."]


def _rows_checked(config: Config) -> str:
    if (least := config.policy.min_count) is not None and least < 2:
        return f"Only sums are sent, but with min_count = {least} one may be that of a single row."
    return "Only sums are sent, and the checks found none that rests on one or two rows."


def reading(config: Config, me: int, data: Path | None, table: Description | None) -> list[str]:
    """Whoever chooses the file and its settings chooses the rows."""
    policy = config.policy
    query = config.database and f"{config.database.shown()} by the query {config.database.query!r}"
    if (path := data or query or config.data_path(me)) is None:
        return []
    chooser = "--data" if data else "this site's policy" if policy.data else "peers.toml"
    lines = [f"This site would read {path}, as {chooser} says."]
    if table is not None:
        given = msgspec.to_builtins(config.file_options(me)).items()
        settings = [
            f"{key} = {msgspec.json.encode(v).decode()}" for key, v in given if v is not None
        ]
        chooser = "peers.toml may change" if policy.file is None else "this site's policy fixes"
        lines.append(f"  File settings, which {chooser}: {'; '.join(settings) or 'none'}.")
    return lines


def _readable(config: Config, description: Description | None) -> list[str]:
    if description is None:
        return ["the objective's dimension and its initial point"]
    found = ["the number of columns"]
    if description.names is not None:
        found = [f"the column names: {', '.join(description.names) or 'none'}"]
    declared = set(map(column_key, config.problem.levels))
    for key, labels in description.levels.items():
        if key not in declared and labels.values:
            found.append(f"the levels of {key} that occur here: {', '.join(labels.values)}")
    if description.classes and description.classes.values and not config.problem.classes:
        found.append(f"the classes that occur here: {', '.join(description.classes.values)}")
    found += ["whether the fit can use any row here"] * (not config.recipe.is_plain)
    return [*found, "each warning's column and kind, and whether another site has the same rows"]


def _summed(config: Config, description: Description | None) -> list[str]:
    problem = config.problem
    rounds = "in each round, the loss and its first derivatives"
    if config.solver.method in ("auto", "newton"):
        rounds = "in each round, the loss and its first and second derivatives"
    if description is None:
        return [rounds]
    found = [
        "the numbers of rows used and dropped, and of cells filled",
        "each column's count, sum and sum of squares, and how many of its rows have its commonest "
        "value; each level's count",
        f"{rounds}, summed over the rows",
    ]
    formula = config.recipe.parsed.formula
    for variable in formula.features if formula else ():
        if isinstance(variable.knots, int):
            found.append(
                f"for {variable.name}, counts of the rows below some values; each knot, and the "
                "values next to it, are those of single rows"
            )
    if problem.searched:
        found.append(
            f"the same for each of {problem.folds} folds apart, into which the rows are dealt"
        )
    last = "at the end, the sums behind the table: its likelihood, scores and any standard errors"
    if problem.roles.cluster or problem.effects:
        found.append("the number of clusters, and sums over them; no cluster's name")
    if FAMILIES[problem.model].classifies and not FAMILIES[problem.model].is_ordered:
        last += "; with two classes, each one's counts of scores in bins"
        least = config.policy.min_count or 1
        last += f" of at least {least} rows" if least > 1 else ", which may hold a single row"
    return [*found, last]
