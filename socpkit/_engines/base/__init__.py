"""What all engines share: the noise, the schemes, and the seam that they fill."""
