"""`peerd check`. It binds no port and sends only echoes, so it is safe beside a running peer."""

import argparse
import asyncio
import functools

from peerd.cli import log_format
from peerd.cli.check_standing import check_standing, who_learns_what
from peerd.cli.daemon import add_peer_arguments, allow_many_files
from peerd.cli.disclosure import code_to_run, disclosure, recipe_lines, say
from peerd.cli.reach import Reach
from peerd.core.errors import PeerLostError
from peerd.core.kernels import loops, plain
from peerd.core.log import get_logger
from peerd.models.problem import ProblemConfig
from peerd.node.config import load_config
from peerd.node.graph import build_graph
from peerd.node.inputs import build_source
from peerd.node.site import Site, load_access
from peerd.tables.codebook.tallies import ColumnsError
from peerd.tables.readers.labels import listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_peer_arguments(parser)
    parser.add_argument("--offline", action="store_true", help="do not try the neighbours")


def main(args: argparse.Namespace) -> int:
    log_format.configure(as_json=False)
    allow_many_files()
    log, config = get_logger(peer=args.id), load_config(args.peers, args.policy, fits=False)
    problem = config.problem
    has_fit = problem.target is not None or problem.model != ProblemConfig().model
    if args.id in config.analysts or (not has_fit and (config.analysts or config.recipe.columns)):
        return check_standing(config, args, log)
    config = load_config(args.peers, args.policy)
    config.peer(args.id)
    source = build_source(config, args.id, args.data, log)
    describe = functools.partial(disclosure, config, args.id, source, args.data)
    if runs_code := bool(code_to_run(config, args.id)):
        if ":" not in config.problem.model:
            source.load()
        say(describe(None))
    graph = build_graph(config, log, args.id)
    neighbours = graph.neighbours[args.id]
    print(f"configuration: ok, {len(config.peers)} peers, {len(neighbours)} of them neighbours")
    if loops is plain:
        print("kernels: not compiled, so large models are slower. See Install in docs/machines.md")
    say(recipe_lines(config))
    try:
        source.load()
    except ColumnsError as error:
        say(f"  {line}" for line in error.lines)
        raise
    if config.peer(args.id).relay:
        print("data: none, since this peer is a relay")
    else:
        print("data: ok" + (f", {source.usage.rows_used:,} rows" if source.usage else ""))
    say(f"  {line}" for line in source.lines)
    say([f"  rows: {source.usage}"] if source.usage else [])
    if (
        source.description is not None
        and source.description.classes
        and source.description.classes.values
    ):
        say([f"  classes here: {listing(source.description.classes.values)}"])
    say(f"  warning: {warning}" for warning in source.warnings)
    access = load_access(config, args.id, Site.of(args))
    print("key: ok" if access.keys else "key: none, so nothing is encrypted")
    if access.proxy is not None:
        print(f"proxy: {access.proxy}")
    say([] if runs_code else describe(neighbours))
    say(["", *who_learns_what(config, args.id)] if config.analysts else [])
    if args.offline or asyncio.run(Reach(config, graph, args.id, access).report()):
        return 0
    return PeerLostError.exit_code
