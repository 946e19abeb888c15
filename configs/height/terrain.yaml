_target_: forestseg.ground.height.TerrainHeight
