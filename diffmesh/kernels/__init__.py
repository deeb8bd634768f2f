"""The fused CPU kernels: a whole rollout, or its adjoint, in one call.

They are the twin of `diffmesh.physics` and of the network in `diffmesh.networks.unet`, and are
tested against both. Each scene runs alone, sixteen nodes at a time, in one table of node values.
"""
