# Runs one worker after another, and tells each how the one before ended. One that removes its socket is the last.
skylift_count_oom_kills() {
  local name count
  skylift_kills=0
  [ -r /proc/vmstat ] && while read -r name count; do [ "$name" != oom_kill ] || skylift_kills=$count; done </proc/vmstat
}
# Each worker leads a process group, so that its children can be ended with it.
set -m
skylift_life=0 skylift_code=0 skylift_kills=0 skylift_socket=$skylift_job/worker-$SKYLIFT_RANK.sock
while :; do
  skylift_before=$skylift_kills
  skylift_count_oom_kills
  "${skylift_worker[@]}" "$skylift_job" "$SKYLIFT_RANK" $skylift_life $skylift_code $((skylift_kills > skylift_before)) </dev/null 2>&1 &
  wait $! && skylift_code=0 || skylift_code=$?
  kill -KILL -- -$!
  [ -S "$skylift_socket" ] || exit $skylift_code
  rm -f "$skylift_socket"
  skylift_life=$((skylift_life + 1))
done 2>/dev/null
