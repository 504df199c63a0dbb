"""``gofd study``."""

import argparse


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "study",
        help="repeat the paper's experiments, or measure scaling",
        description="Run a study, and write its tables as CSV and its plots.",
        examples=["gofd study decay --out results"],
    )
    parser.add_subparsers(metavar="NAME", required=True)
