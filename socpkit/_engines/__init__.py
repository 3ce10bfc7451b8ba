"""The sampled problem, and the engines that compute it."""
