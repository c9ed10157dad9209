"""MkDocs hooks: run the tutorials into the site, and write the command's reference from its help.

A `python` or `bash` block is run, and `<!-- show FILE: text -->` shows a picture that one wrote.
Blocks marked `py`, `sh` or `console` are slow or need the reader's own files, and are not run.
"""

import ast
import base64
import contextlib
import html
import io
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import bayesmeth as bm
from bayesmeth._cli import COMMANDS, run

BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_SHOW = re.compile(r"<!-- show (\S+): (.*?) -->")


def run_page(markdown: str) -> str:
    """The page with what each block prints and draws. They share a namespace and a new folder."""
    matplotlib.use("Agg")
    names = {"__name__": "example"}

    def with_output(block: re.Match[str]) -> str:
        text, pictures = _python(block[2], names) if block[1] == "python" else (_bash(block[2]), [])
        printed = [f'<pre class="output">{html.escape(text.rstrip())}</pre>'] if text else []
        return "\n\n".join([block[0], *printed, *(_image(each, "Plot") for each in pictures)])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        markdown = BLOCK.sub(with_output, markdown)
        return _SHOW.sub(lambda show: _image(Path(show[1]).read_bytes(), show[2]), markdown)


def _python(code: str, names: dict[str, object]) -> tuple[str, list[bytes]]:
    """As in a notebook, a last expression is shown unless it ends in a semicolon."""
    from matplotlib import pyplot

    tree, text, value = ast.parse(code), io.StringIO(), None
    shown = isinstance(tree.body[-1], ast.Expr) and not code.rstrip().endswith(";")
    last = tree.body.pop() if shown else None
    with contextlib.redirect_stdout(text), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", bm.BayesmethWarning)
        exec(compile(tree, "example", "exec"), names)
        if last:
            value = eval(compile(ast.Expression(last.value), "example", "eval"), names)
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    if isinstance(value, Figure):
        figures += [value] * (value not in figures)
    elif value is not None and not figures:
        print(repr(value), file=text)
    pictures = []
    for figure in figures:
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
        pictures.append(picture.getvalue())
    pyplot.close("all")
    said = "".join(f"BayesmethWarning: {each.message}\n" for each in caught)
    return said + text.getvalue(), pictures


def _bash(code: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", f"exec 2>&1\n{code}"],
        capture_output=True,
        text=True,
        env=os.environ | {"PATH": path},
    )
    if done.returncode:
        raise RuntimeError(f"this example failed:\n{code}\n{done.stdout}")
    return done.stdout


def _image(png: bytes, text: str) -> str:
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _commands() -> str:
    sections = []
    for name in (command.__name__.replace("_", "-") for command in COMMANDS):
        with contextlib.redirect_stdout(text := io.StringIO()):
            run([name, "--help"])
        sections.append(f"### `{name}`\n\n```text\n{text.getvalue().strip()}\n```")
    return "\n\n".join(sections)


def on_page_markdown(markdown: str, page, **_) -> str:
    if not page.file.src_uri.startswith("tutorials/"):
        return re.sub("<!-- commands -->", lambda _: _commands(), markdown)
    if "load_paper_data" in markdown and not os.environ.get("BAYESMETH_DATA"):
        try:
            bm.load_paper_data()
        except bm.InputError as error:
            print(f"SKIPPED running {page.file.src_uri}: {error}")
            return f"{markdown}\n\n*This page has no output, since its data could not be fetched.*"
    return run_page(markdown)
