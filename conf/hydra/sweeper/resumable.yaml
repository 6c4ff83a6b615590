_target_: hydra_plugins.shufflevr_sweeper.ResumableSweeper
params: {}
grids: {} # params for single methods, by algo
