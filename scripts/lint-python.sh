#!/usr/bin/env bash
# Runs ruff on all Python code and mypy on all but the tests, installing both on first use.
set -euo pipefail
cd "$(dirname "$0")/.."
tools=.cache/python-lint
if [ ! -x "$tools/bin/mypy" ]; then
  python3 -m venv "$tools"
  "$tools/bin/pip" install --quiet ruff==0.17.8 mypy==2.5.0
fi
"$tools/bin/ruff" check
"$tools/bin/ruff" format --check
"$tools/bin/mypy"
