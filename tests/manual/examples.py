"""Reads the code blocks of a page, and runs them in order in the working folder.

`sh` and `python` blocks are run. A `text` block quotes what the block before it printed, with
`...` for what it leaves out. A block with `title="NAME"` is written to that file. One that follows
`<!-- not run: REASON -->` is only parsed.
"""

import ast
import inspect
import io
import os
import re
import subprocess
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import brainlake
from brainlake.cli import bids_app, main
from tests.support.browser import serving

_BLOCK = re.compile(
    r"^(?:<!-- not run: (?P<excuse>.+) -->\n)?(?P<indent> *)```(?P<language>\w*)"
    r'(?: title="(?P<file>.+)")?\n(?P<code>(?s:.*?))^(?P=indent)```$',
    re.MULTILINE,
)
PROGRAMS = {"brainlake": main, "brainlake-bids": bids_app}


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    code: str
    file: str | None
    excuse: str | None


def blocks_of(text):
    found = list(_BLOCK.finditer(text))
    assert 2 * len(found) == len(re.findall(r"^ *```", text, re.MULTILINE)), "an unread block"
    return [
        Block(text.count("\n", 0, m.start()) + 1, *m.group("language", "code", "file", "excuse"))
        for m in found
    ]


def _bash(*words):
    done = subprocess.run(["bash", "-eu", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _lines(block):
    """Each command's program and text."""
    lines = map(str.strip, block.code.replace("\\\n", "").splitlines())
    return [(line.split()[0], line) for line in lines if line and line[0] != "#"]


def _arguments(line):
    """As a shell hands them over. Commands run in this process, to import everything once."""
    return _bash("-c", f"printf '%s\\0' {line}").split("\0")[1:-1]


def parse(block):
    """Hold a block against the real argument parsers and signatures."""
    if block.language == "sh":
        _bash("-n", "-c", block.code)
        for program, line in _lines(block):
            if program in PROGRAMS:
                PROGRAMS[program].build_parser().parse_args(_arguments(line))
    elif block.language == "python":
        for node in ast.walk(ast.parse(block.code)):
            match node:
                case ast.Call(ast.Attribute(ast.Name("brainlake"), name), values, keywords):
                    signature = inspect.signature(getattr(brainlake, name))
                    signature.bind(*values, **{keyword.arg: None for keyword in keywords})
    else:
        assert block.file or block.language == "text", f"cannot run a {block.language!r} block"


def assert_quoted(quote, printed):
    def tidy(text):
        return "".join(" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip())

    lines = (
        r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in tidy(quote).splitlines()
    )
    assert re.fullmatch("".join(lines), tidy(printed)), f"quoted:\n{quote}\nprinted:\n{printed}"


def _visit(store, *flags):
    with serving(store, *flags) as served:
        request = Request(served.base, headers={"Authorization": f"token {served.token}"})
        with build_opener(ProxyHandler({})).open(request, timeout=120) as page:
            assert b"brainlake" in page.read()


def _run_shell(block, demo):
    for program, line in _lines(block):
        if program == "cd":
            os.chdir(*_arguments(line))
        elif program not in PROGRAMS:
            print(_bash("-c", line), end="")
        elif (words := _arguments(line)) == ["demo", "--no-serve"]:
            demo()
        elif words[0] == "serve":
            _visit(*words[1:])
        else:
            try:
                status = PROGRAMS[program].main(words)
            except SystemExit as stop:
                status = stop.code
            assert status == 0, f"failed: {line}"


def run_page(text, demo=None):
    """`demo` lays out the folder of `brainlake demo`, which all tests build once."""
    variables, printed = {}, None
    for block in blocks_of(text):
        try:
            parse(block)
            if block.excuse:
                printed = None
            elif block.file:
                Path(block.file).write_text(block.code)
            elif block.language == "text":
                assert printed is not None, "it quotes a block that is not run"
                assert_quoted(block.code, printed)
            else:
                with redirect_stdout(io.StringIO()) as output:
                    if block.language == "sh":
                        _run_shell(block, demo)
                    else:
                        exec(block.code, variables)
                printed = output.getvalue()
        except (Exception, SystemExit) as error:
            raise AssertionError(f"The block at line {block.line}: {error}") from error
