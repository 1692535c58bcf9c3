format_version: 1
seed: 0
output_dir: null
overwrite: false
optimized_metric: validation/loss
data:
  root: null
  instruments:
  - upward crescendo
  - downward sforzando
  test_fraction: 0.25
  validation_fraction: 0.15
  cut: true
  note_tables: true
  correct_octaves: true
  libraries: true
  cache_dir: null
model:
  _target_: timbre_torch.tasks.segmental.SegmentalTask
  name: segmental
  primitives: null
  min_seconds: 0.23
  max_seconds: 2.6
  num_durations: 120
  noise: 0.1
  smoothing_seconds: 0.2
  pitch_span_cents: 600
  loudness_span_sones: 5
  segment_levels: true
  num_states: 3
  variance_floor: 0.2
  pitch_tracker: hmm
  gradient_epochs: 4
  learning_rate: 0.02
  num_rounds: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: null
