"""The four experiments of Michelis and Katzschmann (2022), behind `diffmesh paper`."""
