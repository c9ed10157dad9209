#!/usr/bin/env bash
# What the tests need beyond .venv. A step that cannot be set up says why and is skipped, unless
# BAYESMETH_NO_SKIPS is set.
#   set_up.sh cmdstan FOLDER   installs conda-forge's CmdStan, and compiles the Stan program with it
#   set_up.sh pymc LINE        runs check_backends.py under PyMC 5 or 6
set -euo pipefail
cd "$(dirname "$0")/.."

skip() {
    if [[ -n "${BAYESMETH_NO_SKIPS:-}" ]]; then
        echo "error: cannot run $1: $2" >&2
        exit 1
    fi
    echo "SKIPPED $1: $2"
    exit 0
}

cmdstan() {
    local folder="$1" what="the tests on conda-forge's CmdStan" conda="" name
    for name in micromamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        conda="$(command -v "$name")" && break
    done
    [[ -n "$conda" ]] || skip "$what" "neither micromamba nor conda was found"
    [[ "$folder" =~ ^[[:alnum:]_./-]+$ ]] ||
        skip "$what" "its makefiles cannot take the path $folder; set CMDSTAN_ENV to another"
    if [[ ! -e "$folder/.installed" ]]; then
        "$conda" create --quiet --yes --prefix "$folder" --override-channels \
            --channel conda-forge cmdstan=2.39 || skip "$what" "$conda could not install it"
        touch "$folder/.installed"
    fi
    # Only compiling needs the environment. The tests find the executable in the user's cache.
    "$conda" run --prefix "$folder" "$PWD/.venv/bin/python" -c \
        'from bayesmeth._backends.runs import choose_engine; choose_engine("stan", "cmdstan")'
}

# The first Python that can make an environment, of version 3.$1 or later.
find_python() {
    local python
    for python in .venv/bin/python python3.13 python3.12 python3.14 python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.{13,12,14}*/bin/python; do
        if "$python" -c "import ensurepip, sys; sys.exit(sys.version_info < (3, $1))" 2> /dev/null
        then
            echo "$python"
            return
        fi
    done
    return 1
}

pymc() {
    local line="$1" folder=.venv python oldest=11
    local installed='from importlib.metadata import version; print(version("pymc").split(".")[0])'
    [[ "$line" == 5 ]] || oldest=12
    if [[ "$(.venv/bin/python -c "$installed")" != "$line" ]]; then
        folder=".venv/pymc$line"
        if [[ ! "$folder/.installed" -nt pyproject.toml ]]; then
            python="$(find_python "$oldest")" ||
                skip "the backends under PyMC $line" "no Python 3.$oldest or later was found"
            "$python" -m venv --without-pip "$folder"
            .venv/bin/python -m pip --python "$folder/bin/python" install --quiet --no-compile \
                --editable . "pymc==$line.*"
            touch "$folder/.installed"
        fi
    fi
    "$folder/bin/python" tests/check_backends.py "$line"
}

"$@"
