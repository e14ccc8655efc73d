"""What the command line makes of words in the wrong place, and of words that it does not know."""

import pytest

from brainlake.cli.main import build_parser
from tests.support.commands import leaf_commands


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("glm s m age --name r --permutation 99", "Did you mean --permutations or --permutation-p"),
        ("glm s m age --name r --tcfe", "Did you mean --tfce?"),
        ("glm s m age --name r --zzz=1", "`brainlake glm --help` lists the options"),
        ("glm s m age + sex --name r", "+ sex. Put quotes around a formula"),
        ("derive s.zarr smooth fa", "smooth comes first, as in: brainlake derive smooth s.zarr"),
        ("ingset s x", "Did you mean ingest?"),
        ("derive smooth s m --name n --fwhm nan", "--fwhm: expected a number such as 0.5"),
        ("derive smooth s m --name n --fwhm 2,5", "not '2,5'"),
        ("predict s m", "usage: brainlake predict STORE MEASURE COLUMN --name NAME [options]\n"),
        ("report", "usage: brainlake report STORE [RESULT] --out FILE [options]\n"),
        ("sync", "usage: brainlake sync STEP ...\n"),
    ],
)
def test_a_slip_is_answered_with_what_to_type(capsys, line, advice):
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args(line.split())
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    ("mixed", "plain"),
    [
        ("report s --out f.html age", "report s age --out f.html"),
        ("sync pairwise s m --name r x", "sync pairwise s m x --name r"),
        ("ingest s lh.tsv --name t rh.tsv", "ingest s lh.tsv rh.tsv --name t"),
        ("participants -- s -t.tsv", "participants s -- -t.tsv"),
        ("qc s --fail-flagged gm", "qc s gm --fail-flagged"),
    ],
)
def test_flags_may_stand_anywhere(mixed, plain):
    parser = build_parser()
    assert parser.parse_args(mixed.split()) == parser.parse_args(plain.split())


def test_every_command_prints_its_help(capsys):
    for words in leaf_commands():
        with pytest.raises(SystemExit, match="0"):
            build_parser().parse_args([*words, "--help"])
        assert capsys.readouterr().out.startswith(f"usage: brainlake {' '.join(words)} ")
