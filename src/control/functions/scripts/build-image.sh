# Builds an image as a virtual environment, once for each account and machine type, and notes its Python for the workers.
skylift_fail() {
  echo "skylift: $*" >&2
  exit 1
}
skylift_pip() { uv pip install -q --compile-bytecode --python "$VIRTUAL_ENV/bin/python" "$@"; }
# What a command leaves in HOME belongs to the image.
skylift_command() {
  UV_CACHE_DIR=${UV_CACHE_DIR:-$HOME/.cache/uv} HOME=$VIRTUAL_ENV/home bash --norc -ec "$1" ||
    skylift_fail "This command of the image failed: $1"
}

skylift_missing=()
for skylift_name in "${skylift_apt[@]}"; do
  [ "$(dpkg-query -Wf '${db:Status-Status}' "${skylift_name%%=*}" 2>/dev/null)" = installed ] || skylift_missing+=("$skylift_name")
done
if [ ${#skylift_missing[@]} -gt 0 ]; then
  skylift_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$UID" = 0 ] || skylift_root=(sudo -n "${skylift_root[@]}")
  "${skylift_root[@]}" apt-get update -qq
  "${skylift_root[@]}" apt-get install -qq -y -o DPkg::Lock::Timeout=600 --no-install-recommends "${skylift_missing[@]}" >/dev/null ||
    skylift_fail "Cannot install ${skylift_missing[*]}. Check the names. It takes apt-get, and root or sudo without a password."
fi

skylift_python=$(skylift_find_python) || exit
skylift_has_enough() {
  [ ${#skylift_enough[@]} -gt 0 ] && "$skylift_python" - "${skylift_enough[@]}" 2>/dev/null <<'PYTHON'
import sys
from importlib import metadata, util

for name, _, version in (need.partition("==") for need in sys.argv[1:]):
    if not (metadata.version(name).partition("+")[0] == version if version else util.find_spec(name)):
        sys.exit(1)
PYTHON
}
if [ -z "$skylift_has_steps" ] || skylift_has_enough; then
  printf %s "$skylift_python" >"$skylift_job/python"
  exit
fi

skylift_image=${tools_dir%/*}/images/$skylift_hash-$(uname -m)
skylift_lock=$skylift_image.lock
mkdir -p "${skylift_image%/*}" || exit
# Nodes on one machine wait for each other where they can. Otherwise they race, and the first to finish wins.
if type -P flock >/dev/null && exec 9>"$skylift_lock"; then flock 9; fi
if [ ! -x "$skylift_image/bin/python" ]; then
  echo "Building image $skylift_hash."
  rm -f "$skylift_image"
  skylift_draft=$(mktemp -d "$skylift_image.XXXXXX") || exit
  trap 'rm -rf "$skylift_draft"' EXIT
  # Not the caller's environment, which may be gone long before the image is.
  skylift_base=$("$skylift_python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
  uv venv -q --allow-existing --python "$skylift_base" "$skylift_draft" && mkdir "$skylift_draft/home" &&
    (export VIRTUAL_ENV=$skylift_draft PATH=$skylift_draft/bin:$PATH && skylift_steps) 9>&- ||
    skylift_fail "The image could not be built. The cause is above."
  "$node_program" -e 'fs.symlinkSync(...process.argv.slice(1))' "$skylift_draft" "$skylift_image" 2>/dev/null && trap - EXIT
fi
exec 9>&-
skylift_python=$(readlink "$skylift_image")/bin/python
cp -Rn "$skylift_image/home/." "$HOME" 2>/dev/null
for skylift_name in "${skylift_projects[@]}"; do
  uv pip install -q --no-deps --reinstall --python "$skylift_python" --target "$skylift_job/site" "$HOME/$skylift_name" || exit
done
printf %s "$skylift_python" >"$skylift_job/python"
