_target_: shufflevr.methods.Nasg
name: nasg
