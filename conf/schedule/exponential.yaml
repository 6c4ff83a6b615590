# lr rate^t in epoch t, counted from 0
name: exponential
rate: 0.9
