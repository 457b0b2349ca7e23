"""The gate, the noise, and the thresholds that decide what is an echo."""
