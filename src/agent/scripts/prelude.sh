# What every task script and shell starts with.

# The cluster's own tools come first. Those in bin/ install the real ones when first called.
PATH=$HOME/.local/bin:$HOME/.conda/base/bin:$SKYLIFT_NODE_DIR/bin:$SKYLIFT_NODE_DIR/python/bin:$PATH
export PATH CONDA_ENVS_PATH=$HOME/.conda/envs

# Activating has to change this shell, which conda's own shell hook would do far more slowly.
conda() {
  local change
  case ${1-} in
    activate | deactivate)
      # The base environment is the account's. The cluster's counterpart is always on PATH.
      if [ "$1" = activate ] && [ "${2:-base}" = base ]; then set -- deactivate; fi
      change=$(PS1=${PS1-} "$SKYLIFT_NODE_DIR/bin/conda" shell.posix "$@") || return
      eval "$change"
      hash -r
      ;;
    *) "$SKYLIFT_NODE_DIR/bin/conda" "$@" && hash -r ;;
  esac
}

shopt -s expand_aliases
[ ! -f "$HOME/.bashrc" ] || . "$HOME/.bashrc"
# Not by way of HOME, which the task may have set.
[ -d "$SKYLIFT_NODE_DIR/home/sky_workdir" ] || mkdir -p "$SKYLIFT_NODE_DIR/home/sky_workdir"
cd "$SKYLIFT_NODE_DIR/home/sky_workdir" || exit
