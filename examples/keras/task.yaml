# Keras, stacked on JAX. From this folder:
#   skylift launch task.yaml --down --outputs-dir out
name: keras
num_nodes: 2
framework: [jax, keras]
workdir: .
setup: KERAS_BACKEND=jax python -c 'import keras' 2>/dev/null || uv pip install --quiet jax keras
run: python train.py
