"""The jobs that join storage to the array code."""
