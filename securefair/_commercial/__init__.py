"""Commercial prices: a bounded loading on the pure premium, optimised by OptiGrad."""
