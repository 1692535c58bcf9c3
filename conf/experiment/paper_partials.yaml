# @package _global_
defaults:
  - override /model: partials

model:
  num_frames: 7
  normalise: true
  join_crossings: false
  mend: false
  refinements: 0
  paper_cases: true
