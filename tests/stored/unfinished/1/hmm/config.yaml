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
  name: hmm
  features: mel
  num_states: 2
  topology: left-to-right
  max_skip: 0
  emissions: gaussian
  num_components: 1
  covariance: diagonal
  variance_floor: 0.05
  num_codewords: 73
  max_transposition: 0
  em_iterations: 1
  tolerance: 0.001
  gradient_epochs: 2
  learning_rate: 0.01
  batch_size: 64
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: null
