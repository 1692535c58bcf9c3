_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: null  # logs/ in the run's folder
name: tensorboard
default_hp_metric: false
