"""What every layer uses: errors, checks of input, types and the version."""
