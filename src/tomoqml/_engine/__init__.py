"""The linear algebra. Plain arrays in and out: it knows no field names and no user files."""
