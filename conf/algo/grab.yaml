_target_: shufflevr.methods.Grab
name: grab
