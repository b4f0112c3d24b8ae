# PyTorch DDP with one process for each GPU, or for each node if there are none. From this folder:
#   skylift launch task.yaml --infra ssh/GROUP --num-nodes 3 --outputs-dir out
name: ddp
num_nodes: 2
framework: torch
workdir: .

setup: python -c 'import torch' 2>/dev/null || uv pip install --quiet torch numpy

run: python ddp.py
