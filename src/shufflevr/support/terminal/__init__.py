"""What is printed while work goes on, with any password hidden."""
