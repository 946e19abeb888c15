_target_: forestseg.segmentation.given.SingleTree
