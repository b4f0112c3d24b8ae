# Between CPUs, JAX tells its peers whatever the host's name leads to, which on Debian and Ubuntu is loopback. It has no
# setting for that, but it does run every module in a `jax_plugins` folder on the path.
[ "$SKYLIFT_NUM_NODES" -gt 1 ] || return 0
skylift_jax_dir=${SKYLIFT_OUT%/*}/jax-$SKYLIFT_RANK
mkdir -p "$skylift_jax_dir/jax_plugins" || return
cat >"$skylift_jax_dir/jax_plugins/skylift_address.py" <<'PYTHON' || return
import functools, os, sys


def initialize() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")
    for native in (getattr(bridge, "_jax", None), getattr(getattr(bridge, "xla_client", None), "_xla", None)):
        if make := getattr(native, "make_gloo_tcp_collectives", None):
            native.make_gloo_tcp_collectives = functools.partial(make, hostname=os.environ["SKYLIFT_NODE_IP"])
            return
PYTHON
export PYTHONPATH=${PYTHONPATH:+$PYTHONPATH:}$skylift_jax_dir
