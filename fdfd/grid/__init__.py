"""From a permittivity map to a matrix, and the checks of that set-up."""
