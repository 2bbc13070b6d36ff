"""What every layer needs: errors, checks, compiling, progress and quadrature."""
