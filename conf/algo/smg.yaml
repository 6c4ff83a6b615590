_target_: shufflevr.methods.Smg
name: smg
beta: 0.5
