"""Wang and Liu's method."""
