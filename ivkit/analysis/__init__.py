"""What `ivkit fit` does, callable from Python."""
