"""The bitmap balancer: spraying that passes over the entropies that fared badly."""
