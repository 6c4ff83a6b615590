# lr / (1 + t / offset)^power in epoch t, counted from 0
name: inverse
offset: 1
power: 1
