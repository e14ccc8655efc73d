"""The flags that restrict shuffles, shared by the commands that permute scans."""

import argparse


def add_blocks(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--blocks",
        metavar="COL",
        action="append",
        default=[],
        help="shuffle only within these blocks, such as site; repeat it to nest blocks",
    )
    parser.add_argument(
        "--whole-blocks",
        metavar="COL",
        action="append",
        default=[],
        help="move these blocks as wholes, such as family; repeat it to nest blocks",
    )
