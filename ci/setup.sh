# Sourced by the scripts in this folder: makes or reuses .venv, and defines `install`.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
  found=
  for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      found=$candidate
      break
    fi
  done
  if [ -z "$found" ]; then
    echo "Python 3.11 or later is needed. Install it, or name it in PYTHON." >&2
    exit 1
  fi
  "$found" -m venv .venv
fi
export PATH="$PWD/.venv/bin:$PATH"

# Runs pip install, unless it has already run with these arguments and this pyproject.toml.
install() {
  local stamp
  stamp=".venv/installed-$({ echo "$PWD $*"; cat pyproject.toml; } | cksum | tr ' ' -)"
  if [ ! -e "$stamp" ]; then
    echo "Installing $* ..." >&2
    python -m pip install --quiet --disable-pip-version-check "$@" || return
    touch "$stamp"
  fi
}
