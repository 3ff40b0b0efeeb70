#!/bin/sh
# Build the book, or with `test` run the tests. This only finds a Python: see reproduce.py.
python=${PYTHON:-$(command -v python3 || command -v python)}
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    python=$(dirname "$0")/.venv/bin/python
    if [ -n "${PYTHON:-}" ] || [ ! -x "$python" ]; then
        echo "ivkit needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
        exit 2
    fi
fi
exec "$python" "$(dirname "$0")/reproduce.py" "$@"
