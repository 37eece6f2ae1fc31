"""FedAvg on MNIST with torch: the example programs. It has no public functions."""
