# A run writes its own folder, so Hydra writes no logs and no copies of the configuration.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  help:
    template: |
      Give options as name=value. With --multirun, name=a,b sweeps.

      == Choices ==
      $APP_CONFIG_GROUPS
      == Options, and their defaults ==
      $CONFIG
