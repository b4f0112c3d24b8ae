# Run `skylift sweep launch task.yaml` in this folder.
name: descent
workdir: .
sweep:
  metric: { name: loss, goal: min }
  search: tpe
  trials: 24
  parallel: 2
  params:
    RATE: { log: [1.0e-4, 0.1] }
    MOMENTUM: { float: [0, 0.99] }
run: python descend.py
