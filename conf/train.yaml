defaults:
  - _self_
  - common
  - data: notes
  - model: sourcefilter
  - trainer: cpu
  - logger: null
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output_dir: null  # a new folder under runs/; an unfinished run's folder resumes it
overwrite: false
optimized_metric: validation/loss  # what a run returns to a sweeper
