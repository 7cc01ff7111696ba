"""Job files: their keys, the inputs that they name, and running them."""
