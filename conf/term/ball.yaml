_target_: shufflevr.terms.Ball
name: ball
radius: 1.0
