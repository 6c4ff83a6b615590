"""The commands: what they read from the terminal and print to it."""
