# The same training on as many nodes as can be had. From this folder:
#   skylift jobs launch elastic.yaml
name: elastic
num_nodes: { min: 1, max: 3 }
framework: torch
workdir: .
checkpoint: true
envs:
  STEPS: 400
setup: python -c 'import torch' 2>/dev/null || pip install torch numpy
run: python train.py
