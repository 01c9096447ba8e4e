"""What a site would send, in words for someone who has to approve it."""

from collections.abc import Sequence

from peerd.collectives.masks import partners
from peerd.config import Config
from peerd.data import Description
from peerd.fitting.source import Source
from peerd.readers.labels import column_key


def disclosure(config: Config, me: int, neighbours: Sequence[int], source: Source) -> list[str]:
    def names(peers: Sequence[int]) -> str:
        return (
            ", ".join(f"peer {p}" + " (a relay)" * config.peers[p].relay for p in peers) or "nobody"
        )

    if config.peer(me).relay:
        return [
            "This peer is a relay. It has no rows, passes on the sites' sums, and gets the model."
        ]
    policy = config.policy
    how = "encrypted" if config.peer(me).public_key else "NOT encrypted"
    lines = [
        f"What this site would send to {names(neighbours)}, {how}. They pass it on to the others.",
        "  No row is sent.",
        "  Readable by every peer:",
        "    - the settings of the fit, this site's id, and whether its data has changed",
        *(f"    - {text}" for text in _readable(config, source.description)),
        "    - if the run fails here, the reason, which can name a file, a row number and a column",
    ]
    if config.wants_masks():
        others = names(partners(me, config.sites))
        lines.append("  Masked, so that any peer can read only the total over all sites:")
        closing = [f"  The masks are shared with {others}. Together, those could remove them."]
    else:
        lines.append(
            "  NOT masked, so that a peer can read this site's own, and work out rows from them:"
        )
        closing = [f"  There are no masks because {config.why_no_masks() or 'masked = false'}."]
    lines += [f"    - {text}" for text in _summed(config, source.description)] + closing
    lines.append(
        "  Every peer learns the totals and the model. Those still describe this site alone"
    )
    lines.append("  wherever only it has a level, a class or a column's values.")
    if config.problem.site_effects:
        lines.append(
            "  With site_effects they give away this site's row count, means and outcome rate."
        )
    guards = [f"{key} = {getattr(policy, key):g}" for key in policy.guards]
    guards += [] if policy.columns is None else [f"only the columns {', '.join(policy.columns)}"]
    guards += [] if policy.allow_code else ["no code from peers.toml"]
    return [*lines, f"  Guards in force: {'; '.join(guards) or 'none'}."]


def _readable(config: Config, description: Description | None) -> list[str]:
    if description is None:
        return ["the objective's dimension, its initial point, and the text of any exception"]
    found = ["the number of columns"]
    if description.names is not None:
        found = [f"the column names: {', '.join(description.names)}"]
    declared = set(map(column_key, config.problem.levels))
    for key, labels in description.levels.items():
        if key not in declared:
            found.append(f"the levels of {key} that occur here: {', '.join(labels.values)}")
    if description.classes is not None and not config.problem.classes:
        found.append(f"the classes that occur here: {', '.join(description.classes.values)}")
    return found


def _summed(config: Config, description: Description | None) -> list[str]:
    rounds = "in each round, the loss and its first and second derivatives"
    if description is None:
        return [rounds]
    return [
        "the number of rows; each column's count, sum and sum of squares; each level's count",
        f"{rounds}, summed over the rows",
        "at the end, the sums behind the table: likelihood, accuracy, and counts of scores in bins",
    ]
