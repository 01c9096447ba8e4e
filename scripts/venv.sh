# Sourced by the other scripts: `use_venv [EXTRAS]` installs the checkout into .venv if needed.
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
venv="$root/.venv"
# These scripts start many processes, and each would compile the package anew.
unset PYTHONDONTWRITEBYTECODE

# All that an install depends on.
recipe() {
    cat "$root/pyproject.toml" "$root"/peerd/core/kernels/*.[ch] "$root/peerd/core/kernels/hook.py" | cksum
}

use_venv() {
    if [ ! -x "$venv/bin/pip" ]; then
        python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
            echo "peerd needs python3 3.11 or later" >&2
            exit 2
        }
        python3 -m venv "$venv"
    fi
    stamp="$venv/installed${1:+-$1}"
    if [ "$(recipe)" != "$(cat "$stamp" 2>/dev/null)" ]; then
        echo "installing into $venv" >&2
        "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
            --editable "$root${1:+[$1]}" >&2
        recipe >"$stamp"
    fi
}
