# Runs a command and leaves its output in BASE.log and its exit code in BASE.exit, so that the job
# needs no living agent. Usage: wrapper.sh BASE MARK COMMAND...
skylift_base=$1 skylift_mark=$2
shift 2

# Only the first wrapper for a rank can make this file, so no rank ever runs twice.
set -C
: >"$skylift_base.claim" || exit 0
set +C
echo $$ 1<>"$skylift_base.pid"
trap : HUP INT TERM

# Output goes through a pipe, since a script's `>/dev/stderr` would truncate a file.
{
  trap : HUP INT
  # Skylift never signals the wrapper, but a machine that shuts down does.
  trap ': >"$skylift_base.term"' TERM
  (
    # Every descendant inherits these marks; see processes.ts.
    ulimit -S -x "$skylift_mark" 2>/dev/null
    export SKYLIFT_PROCESS_MARK=$skylift_mark
    exec "$@" 2>&1
  )
  # The agent made this file, and writing in place works on a full disk.
  printf '%-4s' $? 1<>"$skylift_base.exit"
} | {
  trap '' HUP INT TERM
  command -p cat >>"$skylift_base.log" || {
    : >"$skylift_base.cut"
    command -p cat >/dev/null
  }
}
