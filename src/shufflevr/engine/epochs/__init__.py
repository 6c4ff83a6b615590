"""The ways to take an epoch, a file for each. `way` is their protocol, and `choice` picks one."""
