# lr (1 + cos(pi t / epochs)) / 2 in epoch t, counted from 0
name: cosine
