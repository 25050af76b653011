"""What multipliers prove: in floating point during a solve, and exactly in a certificate file."""
