"""What differs from one computer to the next: memory, processes, threads and the shell."""
