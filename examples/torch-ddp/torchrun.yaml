# The same job as SkyPilot's users write it. torchrun finds a free port by itself here.
name: ddp-torchrun
num_nodes: 2
workdir: .

setup: python -c 'import torch' 2>/dev/null || uv pip install --quiet torch numpy

run: |
  torchrun \
    --nnodes="$SKYPILOT_NUM_NODES" \
    --node-rank="$SKYPILOT_NODE_RANK" \
    --master-addr="$(head -n1 <<<"$SKYPILOT_NODE_IPS")" \
    --nproc-per-node="$((SKYPILOT_NUM_GPUS_PER_NODE > 0 ? SKYPILOT_NUM_GPUS_PER_NODE : 1))" \
    ddp.py
