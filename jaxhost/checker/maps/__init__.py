"""The equations as they were given, evaluated in mpmath."""
