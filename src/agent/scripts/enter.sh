# Runs a task's script, whose path is $0, in the cluster's environment.
. "$SKYLIFT_NODE_DIR/lib/prelude.sh"
. "$0"
