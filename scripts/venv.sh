# shellcheck shell=bash
# Sourced by the set-up scripts: finds a Python and makes a virtual environment, without root.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export root

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 2
}

make_venv() {
    local venv=$1 python
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 && return
    for python in ${PYTHON:+"$PYTHON"} python3 python3.14 python3.13 python3.12 python3.11 ""; do
        [ -n "$python" ] || fail "no Python 3.11 or later found; install one, or set PYTHON to its path"
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" -m venv "$venv" >/dev/null 2>&1 && return
    # Debian's Python comes without ensurepip; the system's pip can still fill the environment.
    "$python" -m venv --without-pip "$venv" &&
        "$python" -m pip --python "$venv/bin/python" install --quiet pip 2>/dev/null && return
    fail "$python cannot make $venv with pip in it; on Debian or Ubuntu install python3-venv"
}

pip_install() {
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check "${@:2}"
}

# Changes with the C extension and with all that it is built from; fails if there is none.
extension_sum() {
    (cd "$root" && cksum setup.py parfrac/lines/c/* parfrac/lines/_loops*.so 2>/dev/null) &&
        echo "${PARFRAC_CFLAGS:-}"
}

extension_is_current() {
    local sum
    sum=$(extension_sum) && [ "$sum" = "$(cat "$root/build/extension.sum" 2>/dev/null)" ]
}

# install_checkout VENV [EXTRAS [REQUIREMENT...]] makes an editable install.
# All such installs share one extension, which another environment's tests may have loaded.
install_checkout() {
    local arguments=("$1" --editable "$root${2:+[$2]}" "${@:3}")
    if extension_is_current; then
        PARFRAC_KEEP_EXTENSION=1 pip_install "${arguments[@]}"
        return
    fi
    # A failed build is silent, and must not leave an older extension in use.
    rm -f "$root"/parfrac/lines/_loops*.so
    pip_install "${arguments[@]}"
    mkdir -p "$root/build"
    extension_sum >"$root/build/extension.sum" || echo "the C extension was not built" >&2
}

# Keeps both MPIs on shared memory and loopback, for runs on this machine alone.
keep_mpi_local() {
    local line
    while read -r line; do
        [[ $line != [A-Z]* || ($line = *=lo && $(uname) != Linux) ]] || export "${line?}"
    done <"$root/scripts/local-mpi.env"
}
