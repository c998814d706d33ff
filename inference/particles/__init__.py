"""Particle filters, written once for any model that offers `Dynamics`."""
