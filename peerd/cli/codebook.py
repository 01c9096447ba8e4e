"""`peerd codebook`: a draft of `[columns]` from one file, as TOML on standard output."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from peerd.cli.flags import add_file_arguments, file_options
from peerd.core.text import printable
from peerd.tables.codebook.draft import Guess, guesses
from peerd.tables.header import header_is_data
from peerd.tables.readers.formats import open_source

_PREFACE = """\
# A draft for this site's own eyes: it shows values from the file.
# Check each level and range, add labels and units, and delete the columns that the study does
# not need, before any of it goes into peers.toml. The first level is the reference.
"""
_WIDTH = 100
# JSON's strings are TOML's, but leave these as they are, to end a line or steer a terminal.
_CONTROLS = re.compile("[\x7f-\x9f\u2028\u2029]")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a site's data, with column names")
    add_file_arguments(parser)


def main(args: argparse.Namespace) -> int:
    file = file_options(args)
    source = open_source(args.file, file, [])
    found = guesses(source, case_sensitive=bool(file.case_sensitive))
    warnings = [notice.text for notice in source.notices]
    if header_is_data(source, file):
        warnings.append(
            f"the header of {source.name} looks like a row of data. If the file has none, pass "
            "--header-row 0"
        )
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    text = _PREFACE + "".join(f"\n{_entry(name, guess)}" for name, guess in found.items())
    sys.stdout.buffer.write(text.encode(errors="replace"))  # TOML is UTF-8 in every locale
    return 0


def _entry(name: str, guess: Guess) -> str:
    key = name if re.fullmatch("[A-Za-z0-9_-]+", name) else _value(name)
    notes = list(guess.notes)
    if guess.missing:
        notes += [
            "If these mark a missing value, put this in the site's own file:",
            f"  [map.{key}]",
            f"  missing = {_value(guess.missing)}",
        ]
    lines = [f"# {printable(note)}" for note in notes]
    if guess.keys is None:
        lines.insert(0, f"# Column {key} is left out.")
    else:
        lines[:0] = [f"[columns.{key}]", *(_assignment(*pair) for pair in guess.keys.items())]
    return "".join(f"{line}\n" for line in lines)


def _assignment(key: str, value: Any) -> str:
    line = f"{key} = {_value(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list):
        return line
    return f"{key} = [\n" + "".join(f"    {_value(item)},\n" for item in value) + "]"


def _value(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return _CONTROLS.sub(lambda control: f"\\u{ord(control[0]):04x}", text)
