"""The jump integral, as a symbol, as a convolution or a matrix, or by quadrature."""
