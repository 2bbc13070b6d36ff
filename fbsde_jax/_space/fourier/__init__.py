"""Fields on a bounded grid as Fourier modes."""
