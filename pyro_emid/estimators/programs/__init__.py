"""`ParticleEM` and `ABEM`, which fit any Pyro program: E-steps, the weighted Q, and the M-step."""
