# A Ray cluster of the job's own. From this folder:
#   skylift launch task.yaml --down --outputs-dir out
name: ray
num_nodes: 2
framework: ray
workdir: .
setup: python -c 'import numpy, ray' 2>/dev/null || uv pip install --quiet ray numpy
# The other nodes serve the cluster until the head's command ends.
run: if [ "$SKYLIFT_RANK" = 0 ]; then python train.py; fi
