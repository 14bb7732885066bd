# Sourced by the other scripts. `use_environment [extra]` makes .venv if need be, and puts it on PATH.
# $TSA_VENV names an environment that has tsa installed already, to be used as it is.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local extra=${1:-} venv=$root/.venv
    if [ -n "${TSA_VENV:-}" ]; then
        export PATH=$TSA_VENV/bin:$PATH
        return
    fi
    # A changed pyproject.toml, or a checkout that has moved, needs installing again.
    local wanted; wanted=$({ echo "$root"; cat "$root/pyproject.toml"; } | cksum)
    local stamp=$venv/installed${extra:+-$extra}
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $venv. The first time takes a few minutes." >&2
        [ -x "$venv/bin/pip" ] || "$(suitable_python)" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --editable "$root${extra:+[$extra]}" >&2
        echo "$wanted" | tee "$venv/installed" > "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}

suitable_python() {
    local python
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python3.10}; do
        if "$python" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 14))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "tsa needs Python 3.10 to 3.13. Install one, or name it in \$PYTHON." >&2
    echo false
}
