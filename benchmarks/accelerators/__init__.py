"""What the compilers for a TPU v5e and an A100 make of our programs. Nothing is run."""
