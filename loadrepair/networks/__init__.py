"""What the torch models share. Importing a module of this package loads torch."""
