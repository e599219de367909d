"""Arrays in, arrays out: neighbourhoods, least squares, the local linear fit, FPCA and MASS."""
