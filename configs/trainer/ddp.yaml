# One process a device. Under torchrun or SLURM, which start the processes themselves, set strategy=ddp.
defaults:
  - default
  - _self_
devices: 2
strategy: ddp_spawn
