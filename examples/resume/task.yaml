# Run `skylift jobs launch task.yaml` in this folder, and `skylift jobs preempt ID` from another terminal.
name: resume
num_nodes: 2
framework: torch
workdir: .
checkpoint: true
envs:
  STEPS: 200
setup: python -c 'import torch' 2>/dev/null || pip install torch numpy
run: python train.py
