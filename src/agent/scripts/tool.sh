#!/usr/bin/env bash
# Stands in for python, pip, uv and conda, under each of their names. It finds the account's own
# tool or installs one without root, and keeps what gets installed with it inside the cluster.
set -eu
node_dir=${0%/bin/*}
env=$node_dir/python
# shellcheck source=/dev/null
. "$node_dir/lib/account.sh"

uv_version=0.9.5
miniforge_version=25.3.1-0

say() { echo "skylift: $*" >&2; }
fail() {
  say "$*"
  exit 127
}
account_tool() { PATH=$account_path type -P "$1"; }

download() {
  if type -P curl >/dev/null; then
    curl -fsSL --retry 2 --connect-timeout 20 -o "$2" "$1"
  elif type -P wget >/dev/null; then
    wget -q -T 20 -t 3 -O "$2" "$1"
  else
    "$node_program" -e '
      const [url, file] = process.argv.slice(1);
      fetch(url).then((reply) => (reply.ok ? fs.promises.writeFile(file, reply.body) : Promise.reject())).catch(() => process.exit(1));
    ' "$1" "$2"
  fi
}

# build LINK FUNCTION: fills a new folder and points LINK at it. Of ranks that race, one wins and
# the rest discard their work, so there is no lock to go stale and nothing half made is ever used.
build() {
  [ ! -e "$1" ] || return 0
  [ ! -L "$1" ] || rm -f "$1"
  mkdir -p "${1%/*}"
  local folder
  folder=$(mktemp -d "$1.XXXXXX")
  if ! "$2" "$folder" >&2; then
    rm -rf "$folder"
    return 1
  fi
  "$node_program" -e 'fs.symlinkSync(...process.argv.slice(1))' "$folder" "$1" 2>/dev/null || rm -rf "$folder"
}

# Prints the real path of the account's Python, which may hide behind a version manager's shim.
account_python() {
  local name
  for name in python3 python; do
    name=$(account_tool "$name") || continue
    PATH=$account_path HOME=$account_home "$name" -c 'import sys, venv; print(sys.executable)' 2>/dev/null && return
  done
  return 1
}

make_env() {
  local python
  if ! python=$(account_python); then
    say "This node has no Python. Installing one with uv."
    find_uv
    # With the cluster's PATH, uv would ask this very script whether it is a Python.
    PATH=$account_path "$uv" venv -q --seed --python 3.11 --allow-existing "$1"
    return
  fi
  # The account's packages stay importable, behind the cluster's own.
  HOME=$account_home "$python" - "$1" <<'PYTHON'
import glob, os, site, sys, venv

folder = sys.argv[1]
venv.create(folder, system_site_packages=True, symlinks=True)
inherited = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
lines = ["import site; site.addsitedir(%r)\n" % path for path in inherited + site.getsitepackages() if os.path.isdir(path)]
with open(glob.glob(glob.escape(folder) + "/lib/*/site-packages")[0] + "/skylift-account.pth", "w") as file:
    file.writelines(lines)
PYTHON
}

need_env() {
  build "$env" make_env || fail "Cannot make a Python environment on this node. Install python3 there, or give it internet access."
}

# Gives the environment a pip from what is on the node, if there is one.
seed_pip() {
  local wheel
  [ ! -e "$env/has-pip" ] || return 0
  if ! "$env/bin/python" -c 'import pip' 2>/dev/null && ! "$env/bin/python" -m ensurepip >/dev/null 2>&1; then
    # Debian takes ensurepip out of Python, but may have its wheel.
    wheel=$(compgen -G '/usr/share/python-wheels/pip-*.whl') || return 1
    "$env/bin/python" "${wheel%%$'\n'*}/pip" install -q --no-index "${wheel%%$'\n'*}" >&2 || return 1
  fi
  : >"$env/has-pip"
}

need_pip() {
  need_env
  seed_pip && return
  find_uv
  "$uv" pip install -q --python "$env/bin/python" pip >&2 || fail "Cannot install pip on this node. Check its access to your package index."
}

install_uv() {
  local target
  say "Installing uv, once for this account."
  if [ -z "${SKYLIFT_UV_URL-}" ] && account_python >/dev/null && build "$env" make_env && seed_pip; then
    "$env/bin/python" -m pip install -q --disable-pip-version-check --no-warn-script-location --target "$1" uv && return
  fi
  target=$(uname -m | sed s/arm64/aarch64/)-$([ "$(uname -s)" = Darwin ] && echo apple-darwin || echo unknown-linux-musl)
  download "${SKYLIFT_UV_URL:-https://github.com/astral-sh/uv/releases/download/$uv_version/uv-$target.tar.gz}" "$1/uv.tar.gz" &&
    mkdir -p "$1/bin" && tar -xzf "$1/uv.tar.gz" -C "$1/bin" --strip-components 1 && rm "$1/uv.tar.gz"
}

find_uv() {
  uv=$(account_tool uv) && return
  build "$tools_dir/uv" install_uv || fail "Cannot install uv on this node. Install it there, or set SKYLIFT_UV_URL to a release archive that it can reach."
  uv=$tools_dir/uv/bin/uv
}

install_conda() {
  local file
  file=Miniforge3-$miniforge_version-$(uname -s | sed s/Darwin/MacOSX/)-$(uname -m).sh
  say "Installing conda (Miniforge), once for this account."
  download "${SKYLIFT_CONDA_URL:-https://github.com/conda-forge/miniforge/releases/download/$miniforge_version/$file}" "$1/install.sh" &&
    bash "$1/install.sh" -b -p "$1/root" >/dev/null && rm "$1/install.sh"
}

find_conda() {
  conda=$(account_tool conda) && return
  for conda in {"$account_home",/opt}/{miniforge3,miniconda3,anaconda3,conda}/bin/conda; do
    [ ! -x "$conda" ] || return 0
  done
  build "$tools_dir/conda" install_conda ||
    fail "Cannot install conda on this node. Install it there, or set SKYLIFT_CONDA_URL to a Miniforge installer that it can reach."
  conda=$tools_dir/conda/root/bin/conda
}

# Whether uv would find an environment by itself.
in_environment() {
  local folder=$PWD
  [ -z "${VIRTUAL_ENV-}${CONDA_PREFIX-}" ] || return 0
  while [ "${folder#"$HOME"}" != "$folder" ]; do
    [ ! -e "$folder/.venv" ] || return 0
    folder=${folder%/*}
  done
  [ -e .venv ]
}

run_uv() {
  local word words=() system=${UV_SYSTEM_PYTHON-}
  find_uv
  [ "${1-}" = pip ] || exec "$uv" "$@"
  # "The system" would be the account's Python, so it means the cluster's here.
  for word; do
    if [ "$word" = --system ]; then system=1; else words+=("$word"); fi
  done
  case $system in "" | 0 | false) in_environment && exec "$uv" "$@" ;; esac
  [ -z "${CONDA_PREFIX-}" ] || exec "$uv" "$@"
  need_env
  unset UV_SYSTEM_PYTHON
  VIRTUAL_ENV=$env exec "$uv" "${words[@]}"
}

run_conda() {
  local base=$HOME/.conda/base
  find_conda
  case "${1-} ${2-}" in
    # The prelude has done what `conda init` is for.
    "init "*) exit 0 ;;
    install\ * | update\ * | upgrade\ * | remove\ * | uninstall\ *)
      case " $* " in *" -n"* | *" --name"* | *" -p"* | *" --prefix"*) exec "$conda" "$@" ;; esac
      [ -z "${CONDA_PREFIX-}" ] || exec "$conda" "$@"
      # With no environment named or active, conda would change the account's base.
      [ -d "$base" ] || "$conda" create -q -y -p "$base" >&2
      exec "$conda" "$@" -p "$base"
      ;;
  esac
  exec "$conda" "$@"
}

case ${0##*/} in
  python | python3)
    if [ "${1-} ${2-}" = "-m pip" ]; then need_pip; else need_env; fi
    exec "$env/bin/python" "$@"
    ;;
  pip | pip3)
    need_pip
    # An environment that uv made has no pip of its own to be found first.
    [ ! -x "${VIRTUAL_ENV-/nowhere}/bin/python" ] || set -- --python "$VIRTUAL_ENV/bin/python" "$@"
    exec "$env/bin/python" -m pip "$@"
    ;;
  uv) run_uv "$@" ;;
  uvx) run_uv tool run "$@" ;;
  conda) run_conda "$@" ;;
esac
