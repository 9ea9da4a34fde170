"""Input checks, normalisation, the certificate and the result."""
