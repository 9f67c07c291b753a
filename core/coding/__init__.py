"""Linear coding over GF(2^8) with the polynomial 0x11D."""
