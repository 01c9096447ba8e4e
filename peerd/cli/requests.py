"""`peerd requests`."""

import argparse
import itertools

import msgspec

from peerd.cli.deciding import add_site_arguments, state_of
from peerd.core.text import printable
from peerd.node.serving.desk import grounds
from peerd.node.serving.office import undecided, when
from peerd.study.question import Question

add_arguments = add_site_arguments


def main(args: argparse.Namespace) -> int:
    with state_of(args) as state, state.explaining():
        entries = undecided(state)
    for name, group in itertools.groupby(
        entries, lambda e: e.plan if e.state == "waiting" else e.id
    ):
        own = list(group)
        what = "is held" if own[0].state == "held" else "waits to run"
        lines = [
            f"{name}  {own[0].who}  {when(own[0].asked_at)}  {what}",
            f"  why: {grounds(own[0])}",
        ]
        for entry in own:
            question = msgspec.json.decode(entry.question, type=Question)
            lines.append(f"  {question.kind}" + f" {entry.id}" * (entry.id != name))
            lines += [
                f"    {key} = {msgspec.json.encode(x).decode()}"
                for key, x in question.settings.items()
            ]
        print(*map(printable, lines), "", sep="\n")
    print(
        "`peerd approve REQUEST` or `peerd deny REQUEST` decides." if entries else "Nothing waits."
    )
    return 0
