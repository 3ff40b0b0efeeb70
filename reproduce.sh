#!/usr/bin/env bash
# Make an environment from pinned versions, compile ivkit, then build the reports or run the tests.
#
#   ./reproduce.sh [options of `ivkit build`]
#   ./reproduce.sh test [options of pytest]
#   ./reproduce.sh lab
#
# It needs Python 3.11 or later (set PYTHON to choose one) and a C compiler.
set -euo pipefail
cd "$(dirname "$0")"

if [ ! -d .venv ]; then
    python=${PYTHON:-$(command -v python3 || command -v python || true)}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        echo "ivkit needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
        exit 2
    fi
    "$python" -m venv .venv || { rm -rf .venv; exit 2; }
fi
bin=$PWD/.venv/bin
[ -d "$bin" ] || bin=$PWD/.venv/Scripts

# Install again only when the pins, the compiled sources or the checkout's place have changed.
stamp=$({ pwd; cat requirements.txt pyproject.toml setup.py ivkit/_kernels/*.pyx ivkit/_kernels/*.h; } | cksum)
if [ "$(cat .venv/stamp 2>/dev/null)" != "$stamp" ] || ! "$bin/python" -c 'import ivkit._kernels._pairwise' 2>/dev/null; then
    echo "Installing into .venv; the first time takes a few minutes."
    "$bin/python" -m pip install --quiet "$(grep '^uv==' requirements.txt)"
    # uv is several times faster, but does not read pip's settings for a mirror or a proxy.
    "$bin/python" -m uv pip install --quiet --compile-bytecode --python "$bin/python" -r requirements.txt ||
        "$bin/python" -m pip install --quiet -r requirements.txt
    "$bin/python" -m pip install --quiet --no-deps --no-build-isolation --editable . ||
        { echo "Could not compile ivkit. Is a C compiler installed?" >&2; exit 2; }
    echo "$stamp" > .venv/stamp
fi

export PATH=$bin:$PATH
case "${1:-}" in
    test) shift; exec python -m pytest -n auto --maxprocesses 8 --dist loadscope "$@" ;;
    lab) shift; exec jupyter lab notebooks "$@" ;;
    *) exec python -m ivkit build "$@" ;;
esac
