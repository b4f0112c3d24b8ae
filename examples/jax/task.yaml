# JAX with one process for each GPU, or for each node if there are none. From this folder:
#   skylift launch task.yaml --down --outputs-dir out
name: jax
num_nodes: 2
framework: jax
workdir: .
setup: python -c 'import jax' 2>/dev/null || uv pip install --quiet jax
run: python train.py
