"""Every party on one machine, exchanging the bytes of the real protocol."""
