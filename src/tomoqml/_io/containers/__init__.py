"""Opening files of any format, and what they state about their values. Every reader starts here."""
