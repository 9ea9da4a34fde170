"""What a process has to work with: memory, cores, a compiler, and other ranks."""
