format_version: 1
seed: 0
output_dir: null
overwrite: false
data:
  root: null
  instruments:
  - flute
  - oboe
  test_fraction: 0.25
  validation_fraction: 0.15
  cache_dir: null
model:
  name: ism
  num_states: 3
  method: grouped
  node_price: 0
  max_nodes: null
  max_transition: 256
  range_db: 60
  compare_states: []
  compare_methods:
  - grouped
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: null
