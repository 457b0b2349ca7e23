"""The chain from blocks to measurements, its observers, and the summary of what it found."""
