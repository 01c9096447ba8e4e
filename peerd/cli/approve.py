"""`peerd approve`."""

import argparse

from peerd.cli.deciding import add_decision_arguments, decided

add_arguments = add_decision_arguments


def main(args: argparse.Namespace) -> int:
    return decided(args, approves=True)
