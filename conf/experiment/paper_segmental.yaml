# @package _global_
defaults:
  - override /model: segmental

data:
  groups: false

model:
  method: two_stage
  pitch_tracker: yin
  segment_levels: false
  smoothing_seconds: 0
  pitch_span_cents: 5440  # 190 to 4400 Hz
  loudness_span_sones: 15
