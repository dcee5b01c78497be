"""Settings as the plain tables that model files and saved fits share, and the netCDF file of a fit."""
