"""Batches held in Dask arrays. This package is imported only once Dask is in use."""
