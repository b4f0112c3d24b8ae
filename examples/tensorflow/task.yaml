# TensorFlow with a parameter server, an evaluator and TensorBoard. From this folder:
#   skylift launch task.yaml --down --outputs-dir out
name: tensorflow
framework: tensorflow
roles:
  chief: {}
  # Here the chief hands out the steps, so the workers only serve. `grace` has them stopped when it ends.
  worker: { count: 2, grace: 0s }
  ps: { grace: 0s }
  evaluator: {}
  tensorboard: {}
workdir: .
checkpoint: true
envs:
  TF_CPP_MIN_LOG_LEVEL: 3
setup: python -c 'import tensorboard, tensorflow' 2>/dev/null || uv pip install --quiet tensorflow tensorboard
run: python train.py
