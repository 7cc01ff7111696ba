"""What every layer uses: errors, checks of input, names, types, compiled loops and the version."""
