"""The Lanczos recurrence, which is the unit of work that a backend fuses."""
