"""The benchmarks that drive whole servers. scripts/bench runs them."""
