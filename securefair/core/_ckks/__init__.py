"""CKKS through SEAL: what both parties know, the insurer's secret key, and the TTP's arithmetic."""
