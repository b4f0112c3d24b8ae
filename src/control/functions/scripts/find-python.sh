# Pickled functions run only on the caller's own version of Python.
skylift_is_python() {
  "$1" -ISc 'import sys; sys.exit(sys.argv[1] not in ("", "%d.%d" % sys.version_info[:2]))' "$skylift_version" 2>/dev/null
}

# Prints the first that fits of: the one that setup chose or installed into, the caller's own, the account's, and uv's.
skylift_find_python() {
  local python name
  python=$(type -P python)
  [ "$python" != "$SKYLIFT_NODE_DIR/bin/python" ] || python=$SKYLIFT_NODE_DIR/python/bin/python
  for python in "$python" "$skylift_callers"; do
    [ -x "$python" ] && skylift_is_python "$python" && printf %s "$python" && return
  done
  for name in python3 "python$skylift_version"; do
    python=$(PATH=$account_path HOME=$account_home "$name" -c 'import sys; print(sys.executable)' 2>/dev/null) &&
      skylift_is_python "$python" && printf %s "$python" && return
  done
  echo "skylift: This node has no Python $skylift_version. Installing it with uv." >&2
  uv python install -q --no-bin "${skylift_version:-3.11}" >&2 && uv python find --managed-python "${skylift_version:-3.11}" && return
  echo "skylift: Functions need the caller's Python, $skylift_version. Install it on the node, or give the node internet access." >&2
  return 1
}
