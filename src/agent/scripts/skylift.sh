#!/usr/bin/env bash
# `skylift` on a node. The agent takes a commit, and the account's own Skylift, if it has one, takes the rest.
# shellcheck source=/dev/null
. "${0%/bin/*}/lib/account.sh"

if [ "${1-} ${2-}" = "checkpoint commit" ]; then
  shift 2
  # The job's own settings for Node.js are not meant for this one.
  unset NODE_OPTIONS NODE_EXTRA_CA_CERTS
  exec "$node_program" "$agent_program" --commit "$@"
fi
own=$(PATH=$account_path type -P skylift) && exec "$own" "$@"
echo "skylift: On this node there is only \`skylift checkpoint commit [--async]\`." >&2
exit 2
