"""Each named experiment's own figure and tables: `sections(panels, folder, options)`.

A user may narrow an experiment, so each copes with any subset of its runs.
"""
