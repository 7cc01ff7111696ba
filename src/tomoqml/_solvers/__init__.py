"""Ways to apply M and to take its traces. `protocol` says what each must offer."""
