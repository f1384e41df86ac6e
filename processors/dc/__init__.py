"""Short DC lines sampled at some 10 kHz, where there are no wavefronts and the circuit itself locates."""
