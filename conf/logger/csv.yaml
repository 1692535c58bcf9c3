_target_: lightning.pytorch.loggers.CSVLogger
save_dir: null  # logs/ in the run's folder
name: csv
