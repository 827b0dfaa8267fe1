"""Views, functions and triggers, replaced as a whole by each `loadrepair init`."""
