# shellcheck shell=bash
# Sourced by the stages that build parfrac in a scratch folder.

# shellcheck source=scripts/venv.sh
source "$(dirname "${BASH_SOURCE[0]}")/../scripts/venv.sh"

copy_sources() {
    mkdir -p "$1"
    cp -r "$root"/{pyproject.toml,setup.py,README.md,.gitignore,parfrac} "$1"
    rm -f "$1"/parfrac/lines/_loops*.so
}

# build_strictly VENV FOLDER [FLAG...] puts a wheel into dist/, and fails at any warning.
# The extension is optional, so pip succeeds without it.
build_strictly() {
    if ! PARFRAC_CFLAGS="-Wall -Wextra -Werror ${*:3}" "$1/bin/python" -m pip wheel --verbose \
        --no-deps --wheel-dir dist "./$2" >build.log 2>&1 ||
        ! grep -qaF parfrac/lines/_loops.abi3.so dist/parfrac-*.whl; then
        grep -vE '^ *(adding|copying|creating) ' build.log >&2
        fail "the C extension was not built"
    fi
}
