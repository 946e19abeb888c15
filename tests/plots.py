"""Run the default stages, short of leaf and wood, on simulated plots."""

import numpy as np
import pandas as pd
import torch

import forestseg
from forestseg.metrics.instances import score_instances

QUICK = ["leafwood=none", "volume=none"]


def run_plot(plot, *overrides):
    """The result, its scores, and each true tree beside the found one that it matches (suffix `_found`)."""
    result = forestseg.run(plot.cloud, [*QUICK, *overrides])
    scores = score_instances(
        plot.cloud.fields["ref_tree"].long(), torch.as_tensor(result.points["tree_id"]).long()
    )
    truth = pd.DataFrame(plot.trees)
    offset = truth[["x", "y"]].to_numpy()[:, None] - result.trees[["x", "y"]].to_numpy()
    truth["tree_id"] = np.linalg.norm(offset, axis=2).argmin(1) + 1
    return result, scores, truth.merge(result.trees, on="tree_id", suffixes=("", "_found"))
