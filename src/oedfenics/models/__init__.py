"""Linear models from UFL forms, sensors, wind and transport."""
