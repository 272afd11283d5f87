"""The product's own protocol logic, on a simulated clock and network."""
