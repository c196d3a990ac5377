#!/usr/bin/env bash
# Installs the MySQL servers that the tests use, from conda-forge, into .servers/. Those already there are left alone.
set -euo pipefail
cd "$(dirname "$0")/../.."

install() {
  local prefix="$PWD/.servers/mysql-$1" package="$2=$1"
  if "$prefix/bin/mysqld" --no-defaults --version >/dev/null 2>&1; then return; fi
  if ! command -v micromamba >/dev/null; then
    echo "Installing MySQL $1 needs micromamba, which is not on the PATH. Install it, and run $0 again." >&2
    exit 1
  fi
  rm -rf "$prefix" # an installation that was interrupted
  micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge --override-channels "$package"
}

install 5.7 mysql
install 8.4 mysql-server
