"""An example schedule: up in a straight line, and down in another."""


def warm_up(epoch, done, epochs=5):
    return min((epoch + 1) / epochs, 1.0) * (1 - done)
