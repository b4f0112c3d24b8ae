import { observes } from "../task/roles.js";
import { addressOf, type Framework, type RankPlace } from "./framework.js";

/** Without roles, every node is a worker. As TensorFlow expects, the evaluator is no part of the cluster. */
export function tfConfig({ nodes, nodeRank }: Pick<RankPlace, "nodes" | "nodeRank">): string {
  const types = nodes.map(({ role = "worker" }) => role);
  const cluster: Record<string, string[]> = {};
  for (const { role = "worker", ...node } of nodes) {
    if (!observes(role)) cluster[role] = [...(cluster[role] ?? []), addressOf(node)];
  }
  const type = types[nodeRank] ?? "worker";
  return JSON.stringify({ cluster, task: { type, index: nodeRank - types.indexOf(type) } });
}

/** One process drives all of a node's GPUs. */
export const tensorflow: Framework = { ranks: "node", variables: (place) => ({ TF_CONFIG: tfConfig(place) }) };

/** What the tensorboard role runs unless it says otherwise. Training is not worth failing for it. */
export const tensorboardScript = `type -P tensorboard >/dev/null && echo "TensorBoard is at http://$SKYLIFT_NODE_ADDRESS/"
tensorboard --logdir "$SKYLIFT_OUT" --host "$SKYLIFT_NODE_IP" --port "\${SKYLIFT_NODE_ADDRESS##*:}" --reload_interval 1 --load_fast false ||
  echo "skylift: TensorBoard has ended, and the job goes on without it. Check that setup installs it." >&2`;
