"""Settings as plain tables: the form that model files, saved fits and the command line share."""
