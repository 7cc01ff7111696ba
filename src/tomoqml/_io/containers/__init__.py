"""Opening FITS, NumPy and text files, and what they state about their values. Every reader starts here."""
