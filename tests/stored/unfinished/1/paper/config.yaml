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
  name: sourcefilter
  num_partials: 6
  max_hz: 10000
  excitation: auto
  min_level_db: -90
  level_segments: 5
  level_order: 3
  filter_octaves: 0.08333333333333333
  filter_order: 4
  dynamics: false
  mode: online
  start: informed
  smoothness: 0.3
  learning_rate: 0.25
  momentum: 0.8
  normalise_variance: false
  grid: null
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 4
