"""Plots of a fit, and the page that holds them."""

from bayes_lrpe.support.folders import provide_cache_folders

provide_cache_folders()  # before any module here imports matplotlib
