"""Iterated coordinate descent over a codebook, for a surface that affords a high level.

    maximise minᵤ gain[u] / need[u]    subject to    gain[1] ≥ … ≥ gain[N] ≥ each AirFL gain

`scores` rates all of one element's settings at once, `descent` sweeps over the elements, and
`restarts` repeats that. `control="power"` runs this search, so its results must not change.
"""
