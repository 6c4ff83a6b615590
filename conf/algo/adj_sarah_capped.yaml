# Our variant, and not the paper's.
_target_: shufflevr.methods.CappedSarah
name: adj_sarah_capped
