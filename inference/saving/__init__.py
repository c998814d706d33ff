"""A fit as one NetCDF file, with no pickle."""
