name: flipflop
