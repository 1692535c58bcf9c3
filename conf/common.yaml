# A run writes its own folder, so Hydra writes no logs and no copies of the configuration.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  hydra_logging:  # a sweeper says what it tries, and what was best
    version: 1
    formatters: {plain: {format: "%(message)s"}}
    handlers: {stderr: {class: logging.StreamHandler, formatter: plain}}
    loggers: {hydra_plugins: {level: INFO, handlers: [stderr]}}
    disable_existing_loggers: false
  help:
    template: |
      Give options as name=value. With --multirun, name=a,b sweeps.

      == Choices ==
      $APP_CONFIG_GROUPS
      == Options, and their defaults ==
      $CONFIG
