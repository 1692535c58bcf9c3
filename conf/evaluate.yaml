defaults:
  - _self_
  - common
  - trainer: cpu
  - logger: null
  - callbacks: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null
data:
  root: null  # the run's own collection
  instruments: null
  split: test  # or all, train, validation
  cut: null  # this and the next four are as in the run's training
  note_tables: null
  correct_octaves: null
  libraries: null
  groups: null
  cache_dir: null
output_dir: null  # a new folder under RUN/evaluations/
overwrite: false
