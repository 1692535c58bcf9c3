# @package _global_
defaults:
  - override /model: sourcefilter

model:
  optimizer: sgd
  dynamics: false
  playable: false
  min_level_db: -90
  filter_octaves: 0.08333333333333333
  smoothness: 0.3
  normalise_variance: false
  grid:
    level_segments: [5, 10, 20]
    filter_octaves: [0.08333333333333333, 0.25, 0.5, 0.75, 1.0]
    folds: 10
