"""cmdstanpy's compiling and sampling, in a process of their own.

cmdstanpy changes the working folder and the environment, and cannot be stopped while a chain runs.
Here it does so in a child that leads a process group. The child ends the whole group when its
standard input closes, which it does however the parent stops waiting, even by `kill -9`.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_REQUEST, _ANSWER, _OUTPUT = "request.pickle", "answer.pickle", "output.txt"


def compile_program(source: str) -> str:
    import cmdstanpy

    return str(cmdstanpy.CmdStanModel(stan_file=source).exe_file)


def sample(executable: str, settings: dict[str, Any]) -> tuple[Any, list[str]]:
    """Draws by (draw, chain, column), and the names of the columns."""
    import cmdstanpy

    fit = cmdstanpy.CmdStanModel(exe_file=executable).sample(**settings)
    return fit.draws(), list(fit.column_names)


def run_apart(folder: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of this module, with all temporary files in the private `folder`.

    Its failure is a RuntimeError that holds all that was printed.
    """
    (folder / _REQUEST).write_bytes(pickle.dumps((function, arguments)))
    command = [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()", str(folder)]
    paths = os.pathsep.join(str(Path(each).absolute()) for each in sys.path)
    with (folder / _OUTPUT).open("wb") as output:
        child = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=os.environ | {"PYTHONPATH": paths, "TMPDIR": str(folder)},
            start_new_session=True,
        )
    try:
        child.wait()
    finally:
        if child.returncode != 0:
            _end_group(child.pid)
        child.communicate()
    if child.returncode:
        printed = (folder / _OUTPUT).read_text(errors="replace").strip()
        raise RuntimeError(printed or f"its process ended with status {child.returncode}")
    with (folder / _ANSWER).open("rb") as answer:
        return pickle.load(answer)


def _end_group(leader: int) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        else:
            os.killpg(leader, signal.SIGKILL)


def _serve() -> None:
    def end_with_the_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        _end_group(os.getpid())

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    folder = Path(sys.argv[1])
    function, arguments = pickle.loads((folder / _REQUEST).read_bytes())
    try:
        result = function(*arguments)
        with (folder / _ANSWER).open("wb") as answer:
            pickle.dump(result, answer, pickle.HIGHEST_PROTOCOL)
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(str(error))
