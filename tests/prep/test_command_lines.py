"""The real apps are not run. Their expected flags are from their documentation and parsers."""

import os
import shlex
import sys

import pytest

from brainlake.pipeline.prep.job import prep
from tests.support import bids_app
from tests.support.files import save_table


def first_commands(site, **options):
    return prep(*site.folders, cores=8, memory="16GB", dry_run=True, **options).commands["sub-01"]


@pytest.mark.parametrize(
    ("app", "given", "flags", "reader"),
    [
        ("fmriprep", "", "--participant-label 01 --nprocs 8 --mem 16000 --work-dir W", "ingest"),
        ("fMRIPrep", "-w x --mem-mb=9", "--participant-label 01 --nprocs 8", "ingest"),
        (
            "qsiprep",
            "--output-resolution 2",
            "--participant-label 01 --nprocs 8 --mem 16000 --work-dir W",
            "dwi",
        ),
        ("brainsuite", "", "--participant_label 01 --ncpus 8 --maxmem 16 --cache W", "ingest"),
        ("ciftify", "", "--participant_label 01 --n_cpus 8 --fmriprep-workdir W", "ingest"),
        ("ciftify", "--read-from-derivatives d", "--participant_label 01 --n_cpus 8", "ingest"),
        ("mine", "--fast", "--participant_label 01", "ingest"),
    ],
)
def test_each_app_gets_its_own_flags(site, tmp_path, app, given, flags, reader):
    command, reading = first_commands(site, app=app, docker="image:1", app_args=given)
    work = str(tmp_path / "work" / app.lower() / "sub-01")
    expected = [work if word == "W" else word for word in f"participant {flags} {given}".split()]
    assert command[command.index("image:1") + 1 :] == [str(site.bids), str(site.out), *expected]
    source = site.out / "ciftify" if app == "ciftify" else site.out
    assert reading[1] == reader and reading[-3:] == [str(source), "--participant-label", "sub-01"]
    assert not site.store.exists() and not site.out.exists()


def test_an_app_is_known_wherever_it_is_installed(site):
    command, _ = first_commands(site, app="conda run -n x /opt/bin/fmriprep")
    assert command[:2] == ["conda", "run"] and "--nprocs" in command


@pytest.mark.parametrize("engine", ["docker", "apptainer"])
def test_a_container_engine_gets_the_mounts_and_the_app_its_words(
    cli, site, tmp_path, monkeypatch, engine
):
    """The engine is a stand-in that notes its arguments and runs the test app."""
    image, licence, stand_in = tmp_path / "app.sif", tmp_path / "licence.txt", tmp_path / engine
    image.touch()
    licence.touch()
    stand_in.write_text(
        f"#!{sys.executable}\nimport os, sys\n"
        f"at = sys.argv.index({str(image)!r})\n"
        "with open('engine.txt', 'w') as file: file.write(chr(10).join(sys.argv[1:at]))\n"
        "rest = sys.argv[at + 1 :]\n"
        f"os.execv(sys.executable, [sys.executable, {bids_app.__file__!r}, *rest])\n"
    )
    stand_in.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    how = f"--{engine}", image, "--bind", licence, "--container-args=--env 'A=b c'", "--no-ingest"
    cli("prep", *site.folders, "--app", "fmriprep", *how, "--participant-label", "2")
    work = tmp_path / "work/fmriprep/sub-02"
    mounts = [f"{site.bids}:{site.bids}:ro", *(f"{p}:{p}" for p in (site.out, work, licence))]
    start, flag = {
        "docker": (f"run --rm --init --user {os.getuid()}:{os.getgid()}", "--volume"),
        "apptainer": ("run --cleanenv --no-eval", "--bind"),
    }[engine]
    expected = [*start.split(), *(w for mount in mounts for w in (flag, mount)), "--env", "A=b c"]
    assert (tmp_path / "engine.txt").read_text().split("\n") == expected
    assert site.n_calls() == [0, 1, 0] and work.is_dir()


def test_arguments_reach_the_app_as_they_are_and_never_a_shell(cli, site, tmp_path):
    odd = ["--note", "a b; touch made", "$(touch made)", "*", "`touch made`", "--memory", ""]
    table = save_table(
        tmp_path / "o.tsv",
        {"participant_id": [2, 3], "options": ["--own 'x y' $HOME >made", "n/a"]},
    )
    cli(*site.command, "--no-ingest", "--options", table, "--app-args", *odd)
    assert site.calls(3)[0]["argv"][5:] == odd
    assert site.calls(2)[0]["argv"][5:] == [*odd, "--own", "x y", "$HOME", ">made"]
    assert not (tmp_path / "made").exists()
    printed = cli(*site.command, "--overwrite", "--dry-run", "--app-args", *odd).splitlines()[0]
    assert shlex.split(printed)[2:] == site.calls(1)[0]["argv"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--app", "brainsuite"], "runs in a container"),
        (["--app", "no-such-program"], "no program no-such-program"),
        (["--app", "qsiprep"], "needs --output-resolution"),
        (["--app", "a 'b"], "cannot be split"),
        (["--app", "fmriprep", "--work-dir", "raw data/w"], "inside the BIDS data"),
        (["--apptainer", "absent.sif"], "absent.sif does not exist"),
        (["--bind", "."], "need --docker or --apptainer"),
        (["--participant-label", "9"], "no participant '9'"),
        (["--retries", -1], "0 or more"),
        (["--app-args", "--participant_label=01"], "prep's own --participant-label"),
        (["--then", "glm fa age"], "an ingest or dwi command"),
        (["--then", "ingest out --overwrite"], "cannot take --overwrite"),
        (["--then", "ingest out --nmae x"], "unrecognized arguments: --nmae"),
    ],
)
def test_mistakes_are_explained_before_anything_runs(cli, site, flags, message):
    assert message in cli.refuses(*site.command, *flags)
    assert not site.out.exists() and not site.store.exists()


@pytest.mark.parametrize(
    ("ids", "cells", "message"),
    [
        (["sub-04"], ["--a"], "Line 2 of o.tsv: There is no participant '04'"),
        (["sub-01", "01"], ["--a", "--b"], "several rows for sub-01"),
        (["sub-01"], ["\u2014fast"], "an editor seems to have changed"),
        (["sub-01"], ["#NAME?"], "an editor seems to have changed"),
        (["sub-01"], ["fast"], "options start with a -"),
    ],
)
def test_mistakes_in_the_table_of_options_are_named(cli, site, tmp_path, ids, cells, message):
    save_table(tmp_path / "o.tsv", {"participant_id": ids, "options": cells})
    assert message in cli.refuses(*site.command, "--options", "o.tsv")
