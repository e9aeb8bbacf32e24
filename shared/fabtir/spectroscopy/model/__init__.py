"""What both engines predict with: optical depths, transmittance, noise and the axis."""
