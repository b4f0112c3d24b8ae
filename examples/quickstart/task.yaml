# Data-parallel training with JAX on two nodes. From this folder:
#   skylift launch task.yaml --down --outputs-dir out
name: digits
num_nodes: 2
framework: jax
workdir: .

setup: uv pip install --quiet jax scikit-learn

run: python train.py
