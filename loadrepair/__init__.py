"""Find and repair faults in meter readings, and forecast load."""
