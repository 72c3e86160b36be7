"""Data that arrives in pieces: streams and Dask partitions."""
