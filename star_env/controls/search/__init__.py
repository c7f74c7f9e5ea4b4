"""Element-wise search for a surface that meets the decoding order at a high level.

Each element in turn takes the best entry of its protocol's codebook. All entries are scored at
once in float32, which is what makes it fast. `control="power"` runs this search, so a change to
its results changes that environment.
"""
