"""What is measured: fields, noise, spectra and bands. Each checks its input."""
