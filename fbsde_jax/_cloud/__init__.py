"""Problems with many states: expectations by least squares on samples of X."""
