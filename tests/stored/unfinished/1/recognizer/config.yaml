format_version: 1
seed: 0
output_dir: null
overwrite: false
optimized_metric: validation/loss
data:
  root: null
  instruments:
  - flute
  - oboe
  test_fraction: 0.25
  validation_fraction: 0.15
  cut: true
  note_tables: true
  correct_octaves: true
  libraries: true
  cache_dir: null
model:
  _target_: timbre_torch.tasks.recognizer.RecognizerTask
  name: recognizer
  members: 2
  width: 8
  network_weight: 1
  harmonic_weight: 0.3
  source_filter_weight: 0.2
  cepstral_weight: 0.5
  rooms: 1
  epochs: 4
  learning_rate: 0.004
  unseen_roots: null
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: null
