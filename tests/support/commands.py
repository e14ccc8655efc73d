"""The command line's own list of its commands, and the functions that they call."""

import argparse

from brainlake.cli.main import build_parser


def leaf_commands(parser=None, words=()):
    """Each command's parser, by its words: ("derive", "smooth")."""
    groups = [
        a for a in (parser or build_parser())._actions if isinstance(a, argparse._SubParsersAction)
    ]
    if not groups:
        return {words: parser}
    choices = groups[0].choices.items()
    return {k: v for name, sub in choices for k, v in leaf_commands(sub, (*words, name)).items()}


def with_flags(public):
    """Return the function behind a public one. Commands call it, and its errors name flags."""
    return public.__wrapped__
