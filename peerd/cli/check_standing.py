"""`peerd check` for a standing site, its relay or an analyst."""

import argparse
import asyncio
import textwrap

from peerd.cli.disclosure import code_to_run, reading, say
from peerd.cli.reach import Reach
from peerd.core.errors import InputError, PeerLostError
from peerd.core.log import Logger
from peerd.node.config import Config
from peerd.node.graph import build_graph
from peerd.node.reading import load_table
from peerd.node.serving.admission import Admission
from peerd.node.serving.opening_up import access_of, open_client, roster_of
from peerd.node.site import Site
from peerd.tables import Description
from peerd.tables.codebook.tallies import ColumnsError

_LOOK_S = 5.0


def check_standing(config: Config, args: argparse.Namespace, log: Logger) -> int:
    me, site = args.id, Site.of(args)
    if me in config.peers and (code := code_to_run(config, me)):
        say([f"peers.toml runs code here, and this check runs it next: {' and '.join(code)}."])
    if me not in config.analysts:
        config.peer(me)
    roster_of(config, me, log)
    counts = len(config.sites), len(config.peers) - len(config.sites), len(config.analysts)
    say(["configuration: ok, {} sites, {} relays, {} analysts".format(*counts)])
    if me in config.sites:
        _check_data(config, me, site)
    access = access_of(config, me, site)
    say(["key: ok", *([f"proxy: {access.proxy}"] if access.proxy else [])])
    say(["", *who_learns_what(config, me)])
    if args.offline:
        return 0
    if me in config.analysts:
        is_well = asyncio.run(_find_sites(config, me, site))
    else:
        is_well = asyncio.run(Reach(config, build_graph(config, log, me), me, access).report())
    return 0 if is_well else PeerLostError.exit_code


def _check_data(config: Config, me: int, site: Site) -> None:
    if (data := site.data or config.data_path(me)) is None and config.database is None:
        raise InputError(f"peer {me} has no data; pass --data, or set `data` in its --policy")
    try:
        table = load_table(config, me, data)
    except ColumnsError as error:
        say(f"  {line}" for line in error.lines)
        raise
    allows = config.guards(me).allows
    absent = [name for key, name in table.names.items() if allows(key) and not table.has(key)]
    say([f"data: ok, {table.size:,} rows", *(f"  {line}" for line in table.tallies.lines(absent))])
    say(f"  warning: {notice.text}" for notice in table.notices)
    say(reading(config, me, site.data, Description(peer=me)))


async def _find_sites(config: Config, me: int, site: Site) -> bool:
    with open_client(config, me, site) as client:
        found = await client.present(_LOOK_S)
    say(f"{config.called(at)}: {trouble or 'up'}" for at, trouble in found.items())
    return not any(found.values())


def who_learns_what(config: Config, me: int) -> list[str]:
    """Under `peerd serve`, for someone who has to approve it."""
    relays = [config.called(peer) for peer in config.peers if peer not in config.sites]
    parts = [
        f"A relay ({', '.join(relays) or 'there is none'}), a proxy or the network sees "
        "who talks to "
        "whom, sizes and times. Requests, sums and answers are sealed end to end."
    ]
    if me in config.sites:
        parts += [_other_sites(config, me), *_analysts(config, me)]
    else:
        parts.append(
            "A site sees the requests and the totals over all sites. An analyst sees only "
            "the answers that every site has released."
        )
    wrap = textwrap.TextWrapper(100, initial_indent="  - ", subsequent_indent="    ")
    return [
        "What each party can learn under `peerd serve`:",
        *(x for p in parts for x in wrap.wrap(p)),
    ]


def _other_sites(config: Config, me: int) -> str:
    policy, others = config.policy, [config.called(site) for site in config.sites if site != me]
    if len(config.sites) < 3:
        own = "With fewer than three sites, those give this site's own sums away"
    elif policy.masked is False:
        own = "This site's own sums are NOT masked, unless another site asks for masks"
    else:
        but = (
            ""
            if policy.masked is True
            else ", but under method 'paper', which masked = true refuses"
        )
        own = f"This site's own sums are masked{but}"
    guards = "; ".join(f"{key} = {policy.limit(key):g}" for key in policy.guards) or "none"
    return (
        f"The other sites ({', '.join(others) or 'none'}) see the requests, the totals "
        "over all sites "
        f"and every answer, also one that is held. {own}. Totals over few rows give them away. "
        f"Guards against that: {guards}."
    )


def _analysts(config: Config, me: int) -> list[str]:
    rules, most, admission = config.policy.release, config.policy.limits, Admission(config, me)
    names = [config.called(at) for at in config.analysts if admission.of_analyst(at) is None]
    columns = [name for name in config.recipe.columns if config.guards(me).allows(name)]
    has_people = any(entry.identifier for entry in config.recipe.columns.values())
    one, many = ("person", "people") if has_people else ("row", "rows")
    holds = [f"rests on fewer than {rules.min_rows} {many}"] * (rules.min_rows > 1)
    if rules.min_count > 1:
        gaps = "" if rules.strict else ", other than rows with gaps"
        holds += [
            f"has a group of fewer than {rules.min_count} {many}",
            f"has a column that two {many} dominate",
            f"differs from an earlier answer by fewer than {rules.min_count} {many}{gaps}",
        ]
    holds += [f"gives a {one} a leverage above {rules.max_leverage:g}"] * (rules.max_leverage < 1)
    holds += ["shows one site's own result"] * (not rules.by_site)
    checks = f"This site holds an answer for a person if, over all sites, it {'; '.join(holds)}."
    first = "A person here approves every request before it runs"
    if rules.approve != "all":
        first = f"Requests run unasked, until {rules.max_holds} of an analyst's are held in a day"
    return [
        f"The analysts ({', '.join(names) or 'none'}) see only released answers, and why "
        "one is held. "
        f"They may use the columns {', '.join(columns)}.",
        f"{first}. {checks if holds else 'This site has turned every release check OFF.'}",
        "The checks are not differential privacy. A patient analyst can combine answers, "
        "and one who "
        "also runs a site sees the totals. `peerd audit` shows all that was asked and released.",
        f"A request may take {most.max_seconds:g} s and {most.max_memory_mb:,} MB here. No code of "
        "an analyst's runs.",
    ]
