# Starts this node's part of a Ray cluster, and on the head waits for all the others to join.
type -P ray >/dev/null || {
  echo "skylift: This node has no Ray. Install it in setup, or add it to the image." >&2
  exit 127
}
# Whoever can reach a Ray cluster can run code on it.
export RAY_AUTH_MODE=${RAY_AUTH_MODE:-token} RAY_AUTH_TOKEN=${RAY_AUTH_TOKEN:-$SKYLIFT_JOB_TOKEN}
skylift_ray_host=${RAY_ADDRESS%:*} skylift_ray_port=${RAY_ADDRESS##*:}
skylift_ray_answers() { (: <>"/dev/tcp/${skylift_ray_host//[][]/}/$skylift_ray_port") 2>/dev/null; }
# Ray puts sockets here, so the path must be short. Its fixed ports would collide on a shared machine.
skylift_ray_dir=/tmp/skylift-ray-$UID-$skylift_ray_port
skylift_ray_flags=(--block --disable-usage-stats --node-ip-address "$SKYLIFT_NODE_IP" --num-gpus "$SKYLIFT_NUM_GPUS_PER_NODE"
  --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0 --temp-dir "$skylift_ray_dir")
if [ "$SKYLIFT_RANK" = 0 ]; then
  skylift_ray_flags+=(--head --port "$skylift_ray_port" --include-dashboard false)
else
  until skylift_ray_answers; do sleep 0.1; done
  skylift_ray_flags+=(--address "$RAY_ADDRESS")
fi
skylift_ray_log=$SKYLIFT_OUT/../ray-$SKYLIFT_RANK.txt
# In a process group of its own, because its agents outlive it by a minute.
set -m
RAY_ADDRESS='' PYTHONUNBUFFERED=1 ray start "${skylift_ray_flags[@]}" </dev/null >"$skylift_ray_log" 2>&1 &
skylift_ray_pid=$!
set +m
until grep -qs 'Ray runtime started' "$skylift_ray_log"; do
  kill -0 $skylift_ray_pid 2>/dev/null || {
    cat "$skylift_ray_log" >&2
    exit 1
  }
  sleep 0.1
done
if [ "$SKYLIFT_RANK" = 0 ] && [ "$SKYLIFT_NUM_RANKS" -gt 1 ]; then
  python - <<'PYTHON' || exit
import logging, os, time
import ray

ray.init(logging_level=logging.ERROR, log_to_driver=False)
while sum(node["Alive"] for node in ray.nodes()) < int(os.environ["SKYLIFT_NUM_RANKS"]):
    time.sleep(0.1)
PYTHON
fi
