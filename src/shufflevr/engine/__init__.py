"""One run: its plan, the backend that takes its epochs, the step-size search and the loop."""
