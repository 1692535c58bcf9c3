_target_: lightning.pytorch.loggers.WandbLogger
save_dir: null  # logs/ in the run's folder
project: timbre_torch
name: null
offline: false
