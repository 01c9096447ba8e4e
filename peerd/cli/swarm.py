"""`peerd swarm`."""

import argparse
import asyncio
import contextlib
import json
import shlex
import sys
import tomllib
from pathlib import Path
from typing import Any

from peerd.cli import demo, flags, log_format
from peerd.cli.daemon import add_output_arguments
from peerd.cli.display import Display, short_table, summary
from peerd.cli.launcher import launch
from peerd.cli.template import peers_toml
from peerd.core.errors import InputError, NumericalError
from peerd.core.files import replacing, writing
from peerd.core.limits import MAX_PEERS
from peerd.core.log import get_logger
from peerd.core.text import printable
from peerd.models.families import FAMILIES
from peerd.models.model import Model
from peerd.network.transport.ports import reserve_ports
from peerd.node.config import Config, load_config, parse_config
from peerd.node.descriptors import allow_many_files, make_room
from peerd.node.graph import build_graph
from peerd.node.locks import holding

_MOST_CLASSES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--peers", type=Path, metavar="FILE", help="run every peer of a peers.toml")
    form.add_argument("--data", type=Path, metavar="FILE", help="split this file and fit it")
    parser.add_argument("-n", type=int, help="the number of peers (default: 4)")
    parser.add_argument(
        "--policy", metavar="FILE", help="each site's own, such as 'site-{id}.toml'"
    )
    parser.add_argument("--plan", type=Path, metavar="FILE", help="serve --peers, and ask this")
    add_output_arguments(parser)
    flags.add_problem_arguments(parser)
    flags.add_solver_arguments(parser)


def main(args: argparse.Namespace) -> int:
    log_format.configure(as_json=False)
    allow_many_files()
    problem, solver = _problem(args), _solver(args)
    if args.plan:
        from peerd.cli.ask import ask_locally

        return ask_locally(args)
    extra = ["--fresh"] * args.fresh + [f"--data={args.data}"] * bool(args.data)
    with contextlib.ExitStack() as stack:
        if args.peers:
            config = load_config(args.peers)
            _make_room_for(len(config.peers))
            if not all(address.is_loopback for address in config.addresses.values()):
                ports = stack.enter_context(reserve_ports(len(config.peers)))
                extra.append(f"--local-ports={','.join(map(str, ports))}")
        else:
            _make_room_for(args.n or 4)
            ports = stack.enter_context(reserve_ports(args.n or 4))
            config, text = _make_config(args, problem, solver, ports)
        build_graph(config, get_logger(peer="swarm"))
        stack.enter_context(holding(args.out))  # until the results have been read
        if not args.peers:
            _write_inputs(config, text, is_demo=not args.data)
        common = [f"--peers={config.path}", f"--out={args.out}", *extra]
        files = [args.out / f"peer-{peer}" / "result.json" for peer in config.peers]
        print(f"starting {len(files)} peers from {printable(str(config.path))}", file=sys.stderr)
        if args.data and config.problem.event:
            print("risk sets are never divided: each stratum goes to one peer", file=sys.stderr)
        elif args.data and config.problem.roles.clusters():
            print("clusters are never divided: each goes to one peer", file=sys.stderr)
        arguments = {peer: [f"--id={peer}", *common] for peer in config.peers}
        for peer in config.sites if args.policy else ():
            arguments[peer].append(f"--policy={args.policy.replace('{id}', str(peer))}")
        with contextlib.closing(Display(list(config.peers))) as display:
            code = asyncio.run(launch(arguments, display.on_event, split=bool(args.data)))
        if code in (0, NumericalError.exit_code):
            _summarise(files, config, is_demo=not (args.peers or args.data))
    return code


def _problem(args: argparse.Namespace) -> dict[str, Any]:
    problem = flags.problem_settings(args)
    if problem and not args.data:
        raise InputError(f"{_flag(problem.get('file', problem))} goes with --data")
    if args.codebook and not args.data:
        raise InputError("--codebook goes with --data")
    if (args.policy or args.plan) and not args.peers:
        raise InputError(f"--{'plan' if args.plan else 'policy'} goes with --peers")
    if args.n is not None and (args.peers or not 1 <= args.n <= MAX_PEERS):
        raise InputError(f"-n must be from 1 to {MAX_PEERS}, and does not go with --peers")
    if not args.data:
        return demo.PROBLEM
    if "model" in problem and problem["model"] not in FAMILIES:
        raise InputError(
            f"--model must be one of {', '.join(FAMILIES)} to split a file; else use --peers"
        )
    return {"data": str(args.data.absolute()), **problem}


def _solver(args: argparse.Namespace) -> dict[str, Any]:
    solver = flags.solver_settings(args)
    if solver and args.peers:
        raise InputError(f"{_flag(solver)} does not go with --peers; put it under [solver] there")
    return solver if args.data else demo.SOLVER | solver


def _flag(given: dict[str, Any]) -> str:
    return f"--{next(iter(given)).replace('_', '-')}"


def _make_room_for(peers: int) -> None:
    """Each takes two reserved ports, three pipes, and from Python 3.12 a handle on its process."""
    make_room(6 * peers + 4, f"starting {peers} peers")


def _make_config(
    args: argparse.Namespace, problem: dict[str, Any], solver: dict[str, Any], ports: list[int]
) -> tuple[Config, bytes]:
    peers = [{"id": i, "address": f"127.0.0.1:{port}"} for i, port in enumerate(ports, 1)]
    privacy = None if args.data else demo.PRIVACY
    text = peers_toml(problem, peers, solver, privacy, args.codebook).encode(errors="replace")
    return parse_config(tomllib.loads(text.decode()), args.out / "swarm" / "peers.toml"), text


def _write_inputs(config: Config, text: bytes, *, is_demo: bool) -> None:
    path = config.path
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(text)
    if is_demo:
        demo.write_digits(path.parent, len(config.peers))


def _summarise(files: list[Path], config: Config, *, is_demo: bool) -> None:
    results = [json.loads(file.read_bytes()) for file in files if file.exists()]
    if len(results) < len(files) or any(r["status"] in ("failed", "interrupted") for r in results):
        return
    model = Model.load(path := files[0].with_name("model.npz"))
    lines = summary(results, model)
    if model.classes is not None:
        lines["classes"] = ", ".join(map(str, model.classes[:_MOST_CLASSES]))
        if len(model.classes) > _MOST_CLASSES:
            lines["classes"] += f" and {len(model.classes) - _MOST_CLASSES} more"
    if is_demo:
        lines["accuracy"] += ", " + demo.held_out_score(config.folder, model)
    if model.statistics is not None and (penalty := model.statistics.penalty()):
        lines["penalty"] = f"{penalty}; the estimates are shrunk towards 0"
    for name, value in (lines | {"model": str(path)}).items():
        print(f"{name:12}{printable(value)}")
    if (table := short_table(model)) is not None:
        print(f"\n{table}")
    elif model.coef is not None:
        print(f"{'table':12}peerd summary {printable(shlex.quote(str(path)))}")
